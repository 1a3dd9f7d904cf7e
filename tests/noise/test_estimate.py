"""The estimate, against noise whose properties are known because the test made it."""

from dataclasses import replace

import pytest
import torch
from examples import degenerate, known_limit, scene, seen_through
from torch.nn.functional import interpolate, pad

import rlrp_torch as rl
from rlrp_torch.noise import learned
from rlrp_torch.noise.learned import noise_of
from rlrp_torch.noise.network import NoiseEstimator
from rlrp_torch.operators import Identity
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.samples import sample_image

DISC = scene(160)[0]
FIELDS = ("level", "grain", "shared", "tails", "prominence")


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


@pytest.mark.parametrize("share", [0, pytest.param(0.5, marks=known_limit("it reads 0.61")), 1])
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


def test_speckle_is_read_on_small_bright_objects_as_well_as_on_their_ground():
    waves = (torch.arange(96) / 4).sin()
    bright = waves[:, None] + waves > 0.8
    level = rl.estimate_noise(rl.add_noise(0.15 + 0.6 * bright, "speckle", 0.25, seed=0)).level
    assert level[0, 0][bright].mean() > 2 * level[0, 0][~bright].mean()


@pytest.mark.parametrize("looks", [1, 3])
def test_skewed_noise_reads_as_its_deviation(looks):
    found = rl.estimate_noise(rl.add_noise(DISC, "log-speckle", 0.12, shape=looks, seed=0))
    assert found.overall.item() == pytest.approx(0.12, rel=0.06) and found.tails < 0.1


def test_an_estimate_serves_another_image_and_a_wrong_shape_is_refused():
    first, second = DISC + 0.05 * torch.randn(2, 160, 160)
    noise = rl.estimate_noise(first)
    assert rl.decompose(second, noise=noise).noise.item() == pytest.approx(
        noise.overall.item(), 0.02
    )
    assert torch.equal(rl.decompose(first, noise=noise).cartoon, rl.decompose(first).cartoon)
    with pytest.raises(ValueError, match="noise has shape"):
        rl.decompose(second, noise=rl.estimate_noise(torch.rand(3, 20, 20)))


def test_degenerate_images_have_finite_levels_and_gradients():
    images = degenerate(40).requires_grad_()
    found = noise_of(images, Identity())
    parts = found.level, found.grain, found.shared, found.tails, found.prominence
    total = sum(part.sum() for part in parts)
    assert total.isfinite()
    assert torch.autograd.grad(total, images)[0].isfinite().all()


@pytest.mark.parametrize(
    "period", [7, pytest.param(4, marks=known_limit("half of it is found under a finer one"))]
)
def test_white_noise_is_found_beneath_a_bolder_pattern(period):
    stripes = 0.1 * (2 * torch.pi * torch.arange(160) / period).cos()
    found = rl.estimate_noise(DISC + stripes + 0.03 * torch.randn_like(DISC))
    assert found.overall.item() == pytest.approx(0.03, rel=0.3)


def test_grain_is_found_in_a_channel_that_is_partly_free_of_it():
    grain = 0.03 * interpolate(torch.randn(1, 3, 96, 96), scale_factor=2, mode="bicubic")[0]
    image = torch.linspace(0.2, 0.8, 192).expand(3, 192, 192) + grain
    waves = (torch.linspace(0, 6, side).sin() for side in (192, 64))
    image[0, :, :64] = 0.2 * torch.outer(*waves).square()
    found = rl.estimate_noise(image)
    assert (found.grain > 1.5).all()
    assert found.by_channel[0, 0] > grain.std() / 2


def test_a_level_that_a_user_has_replaced_is_taken_as_it_stands():
    image = DISC + 0.05 * torch.randn_like(DISC)
    level = torch.linspace(0, 0.1, 160).expand(1, 1, 160, 160)
    stated = replace(rl.estimate_noise(image), level=level)
    assert torch.equal(noise_of(image[None, None], Identity(), stated).level, level)


def test_the_estimator_is_under_a_megabyte():
    assert sum(weight.nbytes for weight in NoiseEstimator().parameters()) < 10**6


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 9), (5, 7, 6), (3, 33, 50)], ids=str)
def test_any_shape_has_an_estimate_that_does_not_depend_on_the_batch(shape):
    images = torch.rand(2, *shape).cumsum(-1)
    together, alone = rl.estimate_noise(images), rl.estimate_noise(images[1:])
    for name in FIELDS:
        both, one = (getattr(x, name).expand(-1, *shape) for x in (together, alone))
        torch.testing.assert_close(both[1:], one, rtol=1e-3, atol=1e-5)


def fields_of(image, operator=None):
    found = rl.estimate_noise(image, operator)
    return torch.stack([getattr(found, name).mean() for name in FIELDS])


@pytest.mark.parametrize("masked", [False, True])
def test_the_gradient_is_the_derivative(masked):
    image = (scene(40)[0] + torch.linspace(0.02, 0.1, 40) * torch.randn(2, 40, 40)).double()
    mask, direction = rl.Mask.random((40, 40), 0.7) if masked else None, torch.randn_like(image)
    slopes = torch.autograd.functional.jacobian(lambda x: fields_of(x, mask), image)
    ahead, behind = (fields_of(image + step * direction, mask) for step in (1e-8, -1e-8))
    expected = (ahead - behind) / 2e-8
    assert expected[0].abs() > 1e-3
    torch.testing.assert_close(
        slopes.flatten(1) @ direction.flatten(), expected, rtol=1e-3, atol=1e-5
    )


def test_the_level_rises_steadily_with_the_noise():
    photograph, noise = sample_image("camera")[:, 60:156, 180:276], torch.randn(96, 96)
    sigmas = torch.linspace(0.01, 0.08, 15)
    steps = (
        rl.estimate_noise(photograph + sigmas.view(-1, 1, 1, 1) * noise).overall.flatten().diff()
    )
    assert 0.0025 < steps.min() <= steps.max() < 0.0075


def test_a_large_image_is_read_in_tiles_to_the_same_effect(monkeypatch):
    image = (DISC + torch.linspace(0.02, 0.1, 160) * torch.randn_like(DISC))[None, None, :149, :155]
    image[..., 80, ::31] = 3
    whole = noise_of(image, Identity())
    monkeypatch.setattr(learned, "_TILE", 120)
    tiled = noise_of(image, Identity())
    assert 0 < (tiled.level / whole.level).log().abs().mean() < 0.1
    assert torch.equal(tiled.outliers > 0.5, image > 2)


def test_the_noise_of_a_jpeg_is_found_wherever_it_was_cropped():
    clean = interpolate(sample_image("coffee")[None, :, 100:156, 200:256], scale_factor=3)[0]
    shot, _ = Degradation.parse("camera:0.012,jpeg=78")(gaussian_mean(clean[None], 1.5)[0], 0)
    levels = torch.cat([rl.estimate_noise(shot[:, k:, k:]).overall for k in (0, 1, 2, 4)])
    assert levels.min() > max(0.75 * levels.max(), 0.003)
