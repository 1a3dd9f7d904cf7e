"""Ordinary images on which one level of white, heavy-tailed noise is the wrong model."""

import pytest
import torch
from examples import known_limit
from torch.nn.functional import interpolate, pad

import rlrp_torch as rl
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.samples import sample_image

COLOUR = sample_image("astronaut")[:, 60:172, 170:282]
GREY = 0.1 + 0.8 * COLOUR.mean(0, keepdim=True)


@pytest.fixture(scope="module", params=["decompose", "pretrained"])
def restore(request):
    method = rl.decompose if request.param == "decompose" else rl.pretrained()
    return lambda image: method(image).restored


def gain(restore, seen, clean):
    return rl.psnr(clean, restore(seen)) - rl.psnr(clean, seen)


@pytest.mark.parametrize("fill", [0.0, 0.45, 1.0])
def test_a_flat_border_changes_little(restore, fill):
    seen = GREY + 0.05 * torch.randn_like(GREY)
    inside = restore(pad(seen, (30, 20, 40, 10), value=fill))[:, 40:-10, 30:-20]
    assert rl.psnr(GREY, inside) > rl.psnr(GREY, restore(seen)) - 0.6


@pytest.mark.parametrize("tone", [(1, 1, 1), (0.7, 0.85, 1)])
def test_grey_that_is_toned_or_marked_is_restored_as_grey(restore, tone):
    seen, tone = GREY + 0.05 * torch.randn_like(GREY), torch.tensor(tone).view(3, 1, 1)
    toned = seen * tone
    toned[1, 50, 60] += 0.01
    found = (restore(toned) / tone).mean(0, keepdim=True)
    assert rl.psnr(GREY, found) > rl.psnr(GREY, restore(seen)) - 0.5


@pytest.mark.parametrize("units", [(0, 1, 1), (1e-3, 1, 1e3), (1e-3, 1, 1e3, 5, 0)], ids=str)
def test_bands_in_any_units_are_restored_as_well_as_alone(restore, units):
    clean, units = COLOUR.repeat(2, 1, 1)[: len(units)], torch.tensor(units).view(-1, 1, 1)
    seen, used = clean + 0.05 * torch.randn_like(clean), units.flatten() > 0
    together = (restore(units * (seen + 3)) / units - 3)[used, None]
    alone = restore(seen[used, None])
    assert (rl.psnr(clean[used, None], together) > rl.psnr(clean[used, None], alone) - 0.5).all()


def test_noise_that_grows_down_the_image(restore):
    noise = torch.linspace(0.01, 0.14, 112)[:, None] * torch.randn_like(GREY)
    assert gain(restore, GREY + noise, GREY) > 6


def test_heavy_tails_that_were_resized(restore):
    small = rl.add_noise(torch.full((1, 1, 70, 70), 0.5), "student-t", 0.05, clip=True, seed=0)
    assert gain(restore, GREY + interpolate(small - 0.5, 112, mode="bicubic")[0], GREY) > 3.5


@pytest.mark.parametrize("name", ["camera", "grass", "chelsea"])
@pytest.mark.parametrize("level", [0.01, 0.02])
def test_faint_noise_is_not_made_worse(restore, name, level, request):
    if (name, level) == ("grass", 0.01):
        request.applymarker(known_limit("some of the grass is taken for noise"))
    clean = sample_image(name)[:, 100:212, 130:242]
    assert gain(restore, clean + level * torch.randn_like(clean), clean) > -0.05


def test_a_cameras_grain(restore):
    clean = interpolate(COLOUR[None, :, 20:84, 20:84], scale_factor=3, mode="bicubic")[0]
    seen, _ = Degradation.parse("camera:0.02,jpeg=92")(clean.clamp(0, 1), 0)
    assert gain(restore, seen, clean) > 1


def test_speckle_goes_from_small_bright_objects(restore):
    rows, columns = torch.arange(96.0)[:, None], torch.arange(96.0)
    cells = 0.15 + 0.6 * (8 * ((rows / 2.3).sin() + (columns / 2.9).sin()) - 6).sigmoid()
    assert gain(restore, rl.add_noise(cells, "speckle", 0.25, seed=0), cells) > 7


def test_rare_photons_keep_their_mean(restore):
    rate = 0.4 * GREY / GREY.mean()
    assert restore(torch.poisson(rate)).mean() == pytest.approx(0.4, rel=0.05)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_thin_lines_keep_their_ink(restore, noise):
    rows, columns = torch.arange(112)[:, None], torch.arange(112)
    ring = (torch.hypot(rows - 60.0, columns - 50.0) - 30).abs() < 0.5
    ink = ring | (rows == columns) | ((rows == 8) & (columns % 9 < 5))
    page = 0.9 - 0.8 * ink + noise * torch.randn(112, 112)
    assert (restore(page)[ink] < 0.5).float().mean() > 0.95


def test_stars_keep_their_light(restore):
    down, across = (torch.arange(112.0)[:, None] - 8 - 96 * torch.rand(2, 1, 9)) / 1.2
    stars = 2000 * (-(down**2) / 2).exp() @ (-(across**2) / 2).exp().T
    found = restore(300 + stars + 8 * torch.randn_like(stars)) - 300
    assert found[stars > 4].sum() > 0.95 * stars[stars > 4].sum()
