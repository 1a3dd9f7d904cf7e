import pytest
import torch

from rlrp_torch._stored.network.data_step import DataStep
from rlrp_torch._stored.network.observation import Observation
from rlrp_torch._stored.network.shrinkage import Windows
from rlrp_torch._stored.network.solver import LearnedSolver
from rlrp_torch.operators import Blur, Compose, Mask


@pytest.mark.parametrize("shape", [(8, 8), (8, 20), (16, 12), (1, 5), (13, 19)])
def test_windows_are_a_tight_frame(shape):
    images = torch.randn(2, 3, *shape, dtype=torch.float64)
    windows = Windows(images, 8)
    spectra = windows.spectra(images)
    torch.testing.assert_close(windows.images(spectra), images)
    torch.testing.assert_close(torch.fft.irfft2(spectra).square().sum(), images.square().sum())


@pytest.mark.parametrize("blurred", [False, True])
def test_an_untrained_data_step_is_reweighted_least_squares(blurred):
    operator = Mask(torch.rand(5, 6) < 0.7)
    operator = Compose(Blur(torch.rand(2, 3)), operator) if blurred else operator
    image = torch.rand(1, 1, 5, 6, dtype=torch.float64)
    noise = torch.full_like(image[..., :1, :1], 0.3)
    seen = Observation(operator.A(torch.rand_like(image)), operator, noise, colour=False)
    step = DataStep(4, iterations=60).requires_grad_(False)
    step.summary.second.zero_(), step.influence.second.zero_()

    matrix = (operator.A(torch.eye(30).double().view(30, 1, 5, 6)) / seen.gain).flatten(1).T
    residual = seen.values.flatten() - matrix @ image.flatten()
    weights = (1.5 - seen.sharpness.flatten() / 2).exp() / (1 + (residual / 0.3) ** 2 / 3)
    normal = matrix.T @ (weights[:, None] * matrix) + torch.eye(30)
    expected = image.flatten() + torch.linalg.solve(normal, matrix.T @ (weights * residual))
    torch.testing.assert_close(step(seen, image, 0 * image, noise).image.flatten(), expected)


def test_the_measured_response_is_the_kernels_power_spectrum():
    kernel = torch.rand(3, 2, dtype=torch.float64)
    image = torch.rand(2, 1, 24, 32, dtype=torch.float64)
    seen = Observation(image, Blur(kernel), torch.ones_like(image[..., :1, :1]), colour=False)
    power = torch.fft.rfft2(kernel / kernel.sum(), s=(8, 8)).abs().square()
    torch.testing.assert_close(seen.response(8), power.expand(2, 1, 8, 5))


@pytest.mark.parametrize("image", [torch.zeros(12, 12), torch.ones(12, 12), torch.eye(12)])
def test_degenerate_images_give_finite_gradients(image):
    network = LearnedSolver(windows=(8, 0), widths=(4, 4), depths=(1, 1), hidden=4, deblurs=True)
    image = image.clone().requires_grad_()
    parts = network(image, Blur(torch.ones(2, 2) / 4))
    (parts.cartoon.square().sum() + parts.texture.square().sum()).backward()
    assert all(each.grad.isfinite().all() for each in (image, *network.parameters()))


@pytest.mark.parametrize("options", [{"windows": ()}, {"windows": (7,)}, {"depths": (1,)}])
def test_impossible_designs_are_refused(options):
    with pytest.raises(ValueError, match=r"window|depth"):
        LearnedSolver(**options)
