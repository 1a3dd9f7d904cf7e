import numpy as np
import pytest
import torch
from examples import OPERATORS, Halve, operator_of
from hypothesis import given
from hypothesis import strategies as st
from reference import matrix_of
from scipy import ndimage

import rlrp_torch as rl
from rlrp_torch.operators import first_guess, norm_bound, solve_normal

sides = st.integers(1, 13)
boundaries = st.sampled_from(["reflect", "periodic"])


@given(st.data(), sides, sides, boundaries, st.sampled_from([(), (3,), (2, 1), (2, 3)]))
def test_adjoints_pass_the_dot_test(data, height, width, boundary, planes):
    taps = data.draw(st.integers(1, height)), data.draw(st.integers(1, width))
    blur = rl.Blur(torch.randn(*planes, *taps), boundary=boundary)
    mask = rl.Mask(torch.rand(*planes, height, width) < 0.6)
    x, y = torch.randn(2, 2, 3, height, width, dtype=torch.float64)
    for operator in (blur, mask, rl.Compose(blur, mask)):
        torch.testing.assert_close((operator.A(x) * y).sum(), (x * operator.A_adjoint(y)).sum())


@pytest.mark.parametrize("taps", [(1, 1), (3, 3), (4, 4), (2, 5), (9, 8)])
@pytest.mark.parametrize(("boundary", "mode"), [("reflect", "reflect"), ("periodic", "wrap")])
def test_blur_is_scipys_convolution(taps, boundary, mode):
    image, kernel = torch.rand(11, 13).double(), torch.rand(taps).double()
    expected = ndimage.convolve(image.numpy(), kernel.numpy(), mode=mode)
    np.testing.assert_allclose(rl.Blur(kernel, boundary=boundary).A(image), expected)


def test_an_even_kernel_is_centred_at_half_its_size():
    kernel, image = torch.zeros(4, 2), torch.rand(6, 7)
    kernel[2, 1] = 1
    assert torch.equal(rl.Blur(kernel).A(image), image)


@given(st.integers(4, 9), st.integers(4, 9), boundaries, st.booleans())
def test_the_norm_bound_holds_for_any_kernel(height, width, boundary, signed):
    kernel = (torch.rand(4, 3) - 0.5 * signed).double()
    blur = rl.Blur(kernel, boundary=boundary)
    true = np.linalg.norm(matrix_of(blur, (height, width)), 2)
    bound = norm_bound(blur, torch.zeros(1, 1, height, width).double()).item()
    assert bound >= true * (1 - 1e-12)
    assert signed or bound < 1.15 * true


def test_the_norm_of_a_users_operator_is_estimated_from_above():
    assert 0.5 <= norm_bound(Halve(), torch.zeros(1, 1, 8, 8)).item() < 0.55


@pytest.mark.parametrize("kind", OPERATORS[1:])
def test_normal_equations_match_a_dense_solve(kind):
    operator, rhs = operator_of(kind, (6, 8)), torch.randn(1, 1, 6, 8).double()
    phi = matrix_of(operator, (6, 8))
    expected = np.linalg.solve(phi.T @ phi + 0.3 * np.eye(48), rhs.flatten().numpy())
    found = solve_normal(operator, rhs, 0.3, iterations=40)
    np.testing.assert_allclose(found.flatten(), expected, atol=1e-9)


@pytest.mark.parametrize("kind", OPERATORS[1:])
def test_the_first_guess_of_a_flat_image_is_that_image(kind):
    operator, flat = operator_of(kind, (10, 14)), torch.full((1, 1, 10, 14), 0.6)
    torch.testing.assert_close(first_guess(operator, operator.A(flat)), flat)


def test_a_blur_refuses_integers_and_does_not_truncate_them():
    with pytest.raises(TypeError, match="uint8"):
        rl.Blur(torch.ones(3, 3) / 9).A(torch.full((8, 8), 200, dtype=torch.uint8))


def test_a_random_mask_keeps_its_share_and_follows_its_generator():
    first, second = (
        rl.Mask.random((100, 100), 0.4, generator=torch.Generator().manual_seed(1)) for _ in "ab"
    )
    assert torch.equal(first.known, second.known)
    assert first.known.float().mean() == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rl.Mask(torch.zeros(6, 6)), "known.*hides every pixel"),
        (lambda: rl.Mask(torch.rand(6, 6)), "known must be boolean"),
        (lambda: rl.Mask(torch.ones(5, 6)), r"known.*\(5, 6\)"),
        (lambda: rl.Mask(torch.ones(2, 6, 6)), "known.*does not fit"),
        (lambda: rl.Mask.random((6, 6), 1.5), "keep"),
        (lambda: rl.Blur(torch.ones(7, 3)), "kernel.*larger than the image"),
        (lambda: rl.Blur(torch.zeros(3, 3)), "kernel is all zeros"),
        (lambda: rl.Blur(torch.full((3, 3), torch.nan)), "kernel.*NaN"),
        (lambda: rl.Blur(torch.ones(3, 3), boundary="zero"), "boundary"),
        (lambda: torch.ones(6, 6), "A_adjoint"),
    ],
)
def test_a_bad_operator_is_named(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rl.decompose(torch.rand(6, 6), make())
