"""The estimate, against noise whose properties are known because the test made it."""

import pytest
import torch
from examples import degenerate, scene, seen_through
from torch.nn.functional import interpolate, pad

import rlrp_torch as rl
from rlrp_torch.noise.rules import noise_of
from rlrp_torch.operators import Identity
from rlrp_torch.simulation.samples import sample_image

DISC = scene(160)[0]


@pytest.mark.parametrize("sigma", [0.02, 0.1])
@pytest.mark.parametrize("harm", ["none", "mask", "clip", "outliers", "border"])
def test_the_level_is_found(sigma, harm):
    image = (DISC + sigma * torch.randn_like(DISC))[None, None]
    mask = rl.Mask(torch.rand_like(DISC) < 0.5) if harm == "mask" else None
    if harm == "clip":
        image = image.clamp(max=0.65)
    if harm == "outliers":
        image = torch.where(torch.rand_like(DISC) < 0.01, 50.0, image)
    if harm == "border":
        image = pad(image, (70,) * 4, value=0.5)
    found = rl.estimate_noise(seen_through(mask, image), mask)
    assert found.overall.item() == pytest.approx(sigma, rel=0.3)


def test_each_channel_has_its_level_and_an_empty_one_has_none():
    sigmas = torch.tensor([0.02, 0.08, 0.05, 0]).view(4, 1, 1)
    units = torch.tensor([1, 1, 1e4, 0]).view(4, 1, 1)
    found = rl.estimate_noise(units * (DISC + sigmas * torch.randn(4, 160, 160)))
    torch.testing.assert_close(found.by_channel[0], units * sigmas, rtol=0.15, atol=0)


@pytest.mark.parametrize("follows", ["place", "brightness"])
def test_a_level_that_varies_is_a_map(follows):
    sigma = torch.linspace(0.02, 0.1, 160).expand(160, -1) if follows == "place" else DISC**2 / 8
    level = rl.estimate_noise(DISC + sigma * torch.randn_like(DISC)).level[0, 0]
    assert (level / sigma).log().abs().median() < 0.2


def test_an_even_level_is_no_map():
    assert rl.estimate_noise(DISC + 0.05 * torch.randn_like(DISC)).level.shape == (1, 1, 1, 1)


def test_enlarged_noise_has_grain_and_its_whole_level():
    noise = interpolate(0.03 * torch.randn(1, 1, 80, 80), scale_factor=2, mode="bicubic")[0, 0]
    found = rl.estimate_noise(DISC + noise)
    assert found.grain.item() > 1.5
    assert found.overall.item() == pytest.approx(noise.std().item(), rel=0.3)


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_noise_that_the_channels_share_is_measured(share):
    noise = share**0.5 * torch.randn(160, 160) + (1 - share) ** 0.5 * torch.randn(3, 160, 160)
    assert rl.estimate_noise(DISC + 0.05 * noise).shared.item() == pytest.approx(share, abs=0.1)


@pytest.mark.parametrize(
    ("kind", "tails"), [("gaussian", 0), ("poisson", 0), ("student-t", 1), ("salt-and-pepper", 1)]
)
def test_tails(kind, tails):
    found = rl.estimate_noise(rl.add_noise(DISC, kind, 0.04, seed=0))
    assert found.tails.item() == pytest.approx(tails, abs=0.1)


@pytest.mark.parametrize("name", ["brick", "grass"])
def test_a_material_is_not_taken_for_noise(name):
    image = sample_image(name)
    assert rl.estimate_noise(image).overall < image.std() / 5


def test_an_estimate_serves_another_image_and_a_wrong_shape_is_refused():
    first, second = DISC + 0.05 * torch.randn(2, 160, 160)
    noise = rl.estimate_noise(first)
    assert rl.decompose(second, noise=noise).noise == noise.overall
    with pytest.raises(ValueError, match="noise has shape"):
        rl.decompose(second, noise=rl.estimate_noise(torch.rand(3, 20, 20)))


def test_degenerate_images_have_finite_levels_and_gradients():
    images = degenerate(40).requires_grad_()
    found = noise_of(images, Identity())
    parts = found.level, found.grain, found.shared, found.tails, found.prominence
    total = sum(part.sum() for part in parts)
    assert total.isfinite()
    assert torch.autograd.grad(total, images)[0].isfinite().all()


def test_a_channel_that_is_partly_free_of_noise_follows_the_others_on_their_shared_grain():
    grain = 0.03 * interpolate(torch.randn(1, 1, 96, 96), scale_factor=2, mode="bicubic")[0]
    image = torch.linspace(0.2, 0.8, 192).expand(3, 192, 192) + grain
    waves = (torch.linspace(0, 6, side).sin() for side in (192, 64))
    image[0, :, :64] = 0.2 * torch.outer(*waves).square()
    found = rl.estimate_noise(image)
    assert (found.grain > 1.5).all()
    assert found.by_channel[0, 0] > grain.std() / 2
