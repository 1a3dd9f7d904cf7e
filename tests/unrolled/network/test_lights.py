import pytest
import torch
from scipy import ndimage

import rlrp_torch as rl
from rlrp_torch.noise.learned import noise_of
from rlrp_torch.simulation.samples import sample_image
from rlrp_torch.unrolled.network import SolverPair, UnrolledHQS
from rlrp_torch.unrolled.network.lights import darkest_possible, without_lights

SMALL = {"windows": (8,), "widths": (4,), "depths": (1,)}
BELL = rl.blur_kernel("gaussian:1.5")
NIGHT = 0.4 * sample_image("camera")[0, 100:164, 200:264]
DISTANCE = torch.hypot(torch.arange(64.0)[:, None] - 25, torch.arange(64.0) - 38)


def shot(scene, kernel=BELL):
    blurred = torch.from_numpy(ndimage.convolve(scene.numpy(), kernel.numpy()))
    return (blurred + 0.005 * torch.randn_like(blurred))[None, None]


def parted(observed, operator):
    return without_lights(observed, operator, noise_of(observed, operator))


@pytest.mark.parametrize("name", ["gaussian:1.5", "motion:11:30", "disk:3", "shake:15:1"])
def test_a_clipped_lamp_is_found_and_its_glow_is_taken_out(name):
    kernel = rl.blur_kernel(name)
    observed = shot(NIGHT + 10 * (DISTANCE <= 3), kernel).clamp(max=1)
    rest, lights = parted(observed, rl.Blur(kernel))
    assert lights[0, 0, DISTANCE <= 4].sum() > 0.95 * lights.sum() > 100
    assert rl.psnr(shot(NIGHT, kernel), rest) > rl.psnr(shot(NIGHT, kernel), observed) + 10


@pytest.mark.parametrize(("gain", "kept"), [(1, 1.0), (9, 1.0), (1, 0.8)])
def test_a_point_keeps_its_flux_and_leaves_the_picture(gain, kept):
    mask = rl.Mask(torch.rand(64, 64) < kept)
    operator = rl.Compose(rl.Blur(gain * BELL), mask)
    observed = mask.A(gain * shot(NIGHT + 100 * (DISTANCE == 0)))
    rest, lights = parted(observed, operator)
    assert lights[0, 0, DISTANCE < 2].sum().item() == pytest.approx(100, rel=0.1)
    assert rl.psnr(mask.A(shot(NIGHT)), rest / gain) > 35


@pytest.mark.parametrize(
    "scene",
    [
        NIGHT,
        NIGHT + 3 * (DISTANCE < 7),
        (8 * NIGHT).clamp(max=1),
        NIGHT.masked_fill(DISTANCE < 8, 1),
    ],
    ids=["plain", "a wide bright object", "partly white", "a white disc"],
)
def test_a_picture_without_lights_is_left_alone(scene):
    observed = shot(scene).clamp(max=scene.max())
    rest, lights = parted(observed, rl.Blur(BELL))
    assert not lights.any() and torch.equal(rest, observed)


def test_the_floor_is_zero_only_for_a_positive_image_under_a_kernel_that_averages():
    images = torch.rand(3, 1, 8, 8) + torch.tensor([0.1, -1e-3, -0.5]).view(3, 1, 1, 1)
    images[1, 0, 0, 0] = -1e-3
    floor = darkest_possible(images, rl.Blur(torch.ones(2, 2))).flatten()
    assert floor[0] == 0 and -0.05 < floor[1] < -1e-3 and floor[2] < -2
    assert darkest_possible(images, rl.Blur(torch.tensor([[1.0, -1.0]]))).isneginf().all()


@pytest.mark.parametrize("options", [{}, {"noise": 0.3}, {"scale": 2}], ids=str)
def test_only_a_solver_that_finds_lights_stays_above_zero(options):
    observed = shot(10.0 * (DISTANCE < 7)).clamp_min(0)
    earlier, solver = UnrolledHQS(**SMALL), UnrolledHQS(**SMALL, finds_lights=True)
    solver.load_state_dict(earlier.state_dict())
    assert earlier(observed, rl.Blur(BELL), **options).restored.min() < 0
    parts = SolverPair(earlier, solver)(observed, rl.Blur(BELL), **options)
    assert parts.restored.min() >= 0 and parts.cartoon.min() >= 0


def test_the_gradient_through_the_lights_is_the_derivative():
    observed = shot(NIGHT + 30 * (DISTANCE == 0))[..., 10:42, 22:54].double()
    towards, probe = torch.randn(2, *observed.shape).double()

    def reading(step):
        rest, lights = parted(observed + step * towards, rl.Blur(BELL))
        assert lights.any()
        return (probe * (rest + lights)).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(reading(step), step)
    assert slope.item() == pytest.approx((reading(1e-9) - reading(-1e-9)).item() / 2e-9, rel=1e-3)


def test_an_image_without_lights_is_unmoved_by_one_in_its_batch():
    batch = torch.cat([shot(NIGHT), shot(NIGHT + 100 * (DISTANCE == 0))])
    rest, lights = parted(batch, rl.Blur(BELL))
    assert lights.flatten(1).any(1).tolist() == [False, True]
    assert torch.equal(rest[0], batch[0])
