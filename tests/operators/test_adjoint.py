from types import SimpleNamespace

import pytest
import torch

import rlrp_torch as rl

BLUR = rl.Blur(rl.blur_kernel("1 2 0; 0 3 1; 0 0 5"))
EVEN = rl.Blur(rl.blur_kernel("motion:5:30"))


@pytest.mark.parametrize("shape", [(8, 10), (3, 300, 400)])
def test_true_adjoints_pass(shape):
    for operator in (BLUR, rl.Compose(BLUR, rl.Downsample(2))):
        assert rl.check_adjoint(operator, torch.zeros(shape)) < 1e-5


@pytest.mark.parametrize(
    ("forward", "adjoint"),
    [
        (BLUR.A, BLUR.A),  # Not flipped.
        (EVEN.A, EVEN.A),  # Wrong only at the boundary.
        (BLUR.A, lambda y: 1.01 * BLUR.A_adjoint(y)),
        (BLUR.A, lambda y: y[..., 1:]),
        (BLUR.A, lambda y: y * torch.nan),
    ],
)
def test_false_ones_fail(forward, adjoint):
    with pytest.raises(ValueError, match="A_adjoint"):
        rl.check_adjoint(SimpleNamespace(A=forward, A_adjoint=adjoint), torch.zeros(256, 256))
