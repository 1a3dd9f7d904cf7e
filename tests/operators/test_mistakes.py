import pytest
import torch
from examples import noisy
from torch.nn.functional import pad

import rlrp_torch as rl
from rlrp_torch.operators.kernels import named_kernel
from rlrp_torch.simulation.degradation import Degradation

pytestmark = pytest.mark.filterwarnings("error")
TIGHT = named_kernel("gaussian:1.5")
SPOT = pad(TIGHT, (8, 8, 8, 8))
RADIUS = torch.hypot(*torch.meshgrid(*2 * [torch.arange(-16.0, 17)], indexing="ij"))
SHAKE = pad(named_kernel("shake:21:3"), 4 * [5])
NAMES = ["gaussian:1", "disk:3", "motion:9:0", "motion:15:45", "shake:15:7"]
SOLVER = rl.PDHG(0.05, 0.4, 0.1, tol=0, max_iter=2)


@pytest.mark.parametrize(
    "kernel", [SPOT, SPOT[1:, 3:-2], SPOT[13:14], SHAKE, *map(named_kernel, NAMES)]
)
def test_a_kernel_in_fft_layout_is_refused(kernel):
    with pytest.raises(ValueError, match="fftshift"):
        rl.Blur(torch.fft.ifftshift(kernel))


@pytest.mark.parametrize("level", [0.01, 0.5, -0.005])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_kernel_on_a_pedestal_is_refused(level, noise):
    with pytest.raises(ValueError, match="pedestal"):
        rl.Blur(SPOT / SPOT.max() + level * (1 + noise * torch.randn_like(SPOT)))


@pytest.mark.parametrize("name", ["gaussian:1.5", "gaussian:3", "disk:4", "motion:9:30"])
def test_a_pedestal_is_found_under_a_kernel_that_fills_its_array(name):
    kernel = named_kernel(name)
    with pytest.raises(ValueError, match="pedestal"):
        rl.Blur(kernel + kernel.max() / 10)


@pytest.mark.parametrize("kernel", [torch.tensor([[1.0, 0, 0, 0, 0, 1]]), TIGHT + 0.01])
def test_a_border_of_zeros_says_that_a_kernel_is_meant(kernel):
    with pytest.raises(ValueError, match="border of zeros"):
        rl.Blur(kernel)
    image, learned = torch.rand(16, 16), rl.Blur(torch.nn.Parameter(kernel))
    torch.testing.assert_close(rl.Blur(pad(kernel, 4 * [1])).A(image), learned.A(image))


def test_sound_kernels_are_used_as_given():
    names = ["mean:9", "disk:4", "gaussian:0.4", *(f"motion:15:{a}" for a in range(0, 180, 15))]
    names += [f"shake:{size}:{seed}" for size in (7, 31) for seed in range(30)]
    tails = [1 / (1 + RADIUS**2), 1 / (1 + RADIUS), (-RADIUS.square() / 800).exp()]
    rings = [((RADIUS - radius).abs() < 1).float() for radius in (12, 16)]
    rings.append(pad(torch.ones(4, 4), (1, 0, 1, 0)))
    tails += [each[11:-11, 11:-11] for each in tails]
    for kernel in [*map(named_kernel, names), *tails, *rings, SPOT, torch.eye(9), torch.rand(9, 9)]:
        assert torch.equal(rl.Blur(kernel).kernel, kernel)


def test_a_simulation_refuses_such_a_kernel_too():
    with pytest.raises(ValueError, match="fftshift"):
        Degradation(blur="6 4 1 0 0 1 4")(noisy())


def test_a_mask_that_marks_the_holes_is_refused():
    scratch, dead = torch.eye(40).bool(), torch.rand(40, 40) < 0.03
    for holes, image in [(scratch, noisy(40)), (dead, noisy(40) * ~dead)]:
        with pytest.raises(ValueError, match=r"hides 9\d\.\d% .* invert"):
            SOLVER(image, rl.Mask(holes))


def test_a_mask_may_keep_few_samples_or_a_small_patch():
    samples, patch = torch.rand(40, 40) < 0.08, pad(torch.ones(8, 8), 4 * [16]).bool()
    image = noisy(40)
    for known, hidden in [(samples, image), (patch, torch.nan), (patch, 1)]:
        parts = SOLVER(image.where(known, hidden), rl.Mask(known))
        assert torch.equal(parts.restored, SOLVER(image * known, rl.Mask(known)).restored)
