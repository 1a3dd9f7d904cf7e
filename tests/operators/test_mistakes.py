import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.operators.kernels import named_kernel

pytestmark = pytest.mark.filterwarnings("error")
SPOT = torch.nn.functional.pad(named_kernel("gaussian:1.5"), (8, 8, 8, 8))
RADIUS = torch.hypot(*torch.meshgrid(*2 * [torch.arange(-16.0, 17)], indexing="ij"))


@pytest.mark.parametrize("kernel", [SPOT, SPOT[1:, 3:-2], SPOT[13:14], named_kernel("gaussian:1")])
def test_a_kernel_in_fft_layout_is_named(kernel):
    with pytest.warns(UserWarning, match="fftshift"):
        rl.Blur(torch.fft.ifftshift(kernel))


@pytest.mark.parametrize("level", [0.01, 0.5, -0.005])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_kernel_on_a_pedestal_is_named(level, noise):
    with pytest.warns(UserWarning, match="pedestal"):
        rl.Blur(SPOT / SPOT.max() + level * (1 + noise * torch.randn_like(SPOT)))


def test_sound_kernels_and_masks_get_no_warning():
    names = ["mean:9", "disk:4", "gaussian:0.4", *(f"motion:15:{a}" for a in range(0, 180, 15))]
    tails = [1 / (1 + RADIUS**2), (-RADIUS.square() / 800).exp(), (RADIUS - 12).abs() < 1]
    for kernel in [*map(named_kernel, names), *tails, SPOT, torch.eye(9), torch.rand(9, 9)]:
        rl.Blur(kernel)
    rl.Mask(torch.rand(40, 40) < 0.2)
    rl.Mask.random((40, 40), keep=0.03)


def test_a_mask_of_the_holes_is_named():
    with pytest.warns(UserWarning, match=r"hides 97\.5% .* invert"):
        rl.Mask(torch.eye(40))
