import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.operators import fourier
from rlrp_torch.operators.prepared import repeatable


@pytest.mark.filterwarnings("ignore:the kernel has")
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("size", [(4, 5), (9, 8)])
def test_the_form_for_a_solve_is_the_same_operator(size, rank, boundary):
    kernel = torch.rand(2, size[0], rank) @ torch.rand(2, rank, size[1])
    blur = rl.Blur(kernel / kernel.sum((1, 2), keepdim=True), boundary=boundary)
    operator, image = rl.Compose(blur, rl.Mask.random((11, 12), 0.7)), torch.rand(3, 2, 11, 12)
    quick = repeatable(operator, image)
    assert len(quick.stages) == (3 if rank == 1 else 2)
    for _ in range(2):
        torch.testing.assert_close(quick.A(image), operator.A(image))
        torch.testing.assert_close(quick.A_adjoint(image), operator.A_adjoint(image))


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize("shape", [(2, 1, 23, 30), (1, 3, 8, 41), (40, 1, 2, 3)])
def test_matrices_the_fft_and_its_strips_filter_alike(monkeypatch, boundary, shape):
    images = torch.rand(2, *shape)
    grid = fourier.laplacian_gain(images[0], boundary)
    gains = [1 / (1 + torch.rand(shape[0], 1, 1, 1) * grid), grid.cos()]
    expected = fourier.FourierFilter(images[0], boundary, gains)(*images)
    monkeypatch.setattr(fourier, "_MATRIX_SIDE", 0)
    monkeypatch.setattr(fourier, "_STRIP", 50)
    by_fft, out = fourier.FourierFilter(images[0], boundary, gains), images[0]
    torch.testing.assert_close(by_fft(*images), expected)
    assert by_fft(*images, out=out) is out
    torch.testing.assert_close(out, expected)
