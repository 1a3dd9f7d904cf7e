"""What `decompose` finds by itself with the priors for stripes and for planes."""

import math

import pytest
import torch
from examples import degenerate

import rlrp_torch as rl
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.simulation.samples import sample_image
from rlrp_torch.terms import Stripes

HEIGHT, WIDTH = 128, 96
pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")


def photograph(name="camera"):
    return sample_image(name)[:, 40 : 40 + 2 * HEIGHT : 2, 150 : 150 + 2 * WIDTH : 2]


def stripes_of(kind, image):
    each = torch.randn(len(image), 1, WIDTH).expand_as(image)
    if kind == "fading":
        fading = gaussian_mean(torch.randn(WIDTH, 1, HEIGHT, 1), 15)[..., 0].permute(1, 2, 0)
        return 0.04 * fading / fading.std()
    bad = torch.arange(WIDTH) % 19 == 7
    kinds = {"offsets": 0.04 * each, "gains": 0.08 * each * image, "bold": 0.1 * bad * each.sign()}
    return (kinds | {"dead": -image * bad})[kind]


def found(image, operator=None, prior="stripes", **options):
    return rl.decompose(image, operator, prior=prior, **options).texture


def gain(stripes, texture):
    """In dB, and ignoring a constant."""
    return 10 * math.log10(stripes.var() / (stripes - texture).var())


@pytest.mark.parametrize(
    ("kind", "least"), [("offsets", 8), ("gains", 9), ("bold", 18), ("fading", 5), ("dead", 13)]
)
def test_each_kind_of_stripe_is_found(kind, least):
    stripes = stripes_of(kind, photograph())
    assert gain(stripes, found(photograph() + stripes)) > least


def test_stripes_are_found_under_noise_and_a_mask_and_the_noise_stays_out():
    stripes, mask = stripes_of("offsets", photograph()), rl.Mask.random((HEIGHT, WIDTH), 0.6)
    noisy = rl.add_noise(photograph() + stripes, "student-t", 0.02, seed=0)
    assert gain(stripes, found(noisy, mask)) > 5


def test_each_image_of_a_batch_has_its_own_direction_and_each_channel_its_own_stripes():
    image = photograph("astronaut")[:, :WIDTH]
    stripes = stripes_of("offsets", image) * torch.tensor([1, 0, 0.5]).view(3, 1, 1)
    parts = rl.decompose(torch.stack([image + stripes, image + stripes.mT]), prior="stripes")
    assert gain(stripes, parts.texture[0]) > 5
    assert gain(stripes.mT, parts.texture[1]) > 5
    assert parts.texture[:, 1].std() < 0.002
    torch.testing.assert_close(parts.texture[1], found(image + stripes.mT), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["camera", "brick", "grass", "coffee"])
def test_an_image_without_stripes_is_left_alone(name):
    assert found(sample_image(name)[:, 100:260, 100:260]).square().mean() < 10**-4.5


def test_a_pole_and_a_door_frame_stay():
    image = photograph().clone()
    image[:, :, 70:74] += 0.2
    image[:, : HEIGHT // 2, 85] -= 0.3
    assert found(image).abs().max() < 0.02
    stripes = stripes_of("offsets", image) / 2
    taken = found(image + stripes) - stripes
    assert taken[..., 70:74].mean().abs() < 0.02
    assert taken[..., 85].mean().abs() < 0.04


@pytest.mark.parametrize("peak", [5, 30])
def test_banding_goes_from_a_dark_sky_and_its_stars_stay(peak):
    rows, columns = torch.arange(96.0)[:, None], torch.arange(96.0)
    down, across, width = torch.rand(3, 8, 4, 1, 1)
    distance = (rows - 10 - 76 * down).hypot(columns - 10 - 76 * across) / (1 + 1.5 * width)
    skies = 0.02 + peak * (-distance.square() / 2).exp().sum(1, keepdim=True)
    banding = 0.004 * torch.randn(8, 1, 96, 1)
    error = found(skies + banding + 0.002 * torch.randn_like(skies)) - banding
    assert error.std((1, 2, 3)).mean() < 0.0015
    assert error.abs().max() < 0.025


def test_wires_that_run_through_the_frame_stay():
    rows, columns = torch.arange(HEIGHT)[:, None] / HEIGHT, torch.arange(WIDTH)
    image = photograph()
    for start, slant in ((20.2, 0.8), (47.5, -1.0), (80.0, 1.2)):
        image = image * (1 - 0.7 * (-(columns - start - slant * rows).square()).exp())
    assert found(image).square().mean() < 10**-4.5


def test_saturated_regions_get_no_stripes():
    image = (photograph() + stripes_of("offsets", photograph())).clamp(0, 1)
    image[:, 80:, 20:70] = 1
    assert found(image)[:, 80:, 20:70].abs().max() < 1e-3


def test_a_stuck_column_is_filled_in_the_dark_too():
    night = (photograph() - 0.6).clamp_min(0)
    image = night.index_fill(-1, torch.tensor(20), 1)
    assert (image - found(image) - night)[..., 20].abs().mean() < 0.03


def test_what_is_stated_is_obeyed():
    columns = stripes_of("offsets", photograph())
    rows = 0.02 * torch.randn(HEIGHT, 1).expand_as(columns)
    image = 100 * (photograph() + columns + rows)
    assert gain(100 * rows, found(image, prior=Stripes(direction="rows"))) > 2
    faint, true = (found(image, prior=Stripes(strength=s, length=math.inf)) for s in (0.1, 4))
    assert faint.std() < 1
    assert gain(100 * columns, true) > 7


def test_the_fitted_problem_is_certified():
    image = photograph()[:, :48] + stripes_of("gains", photograph()[:, :48])
    assert rl.decompose(image, prior="stripes", stop="gap", tol=0.02).gap < 0.02


@pytest.mark.parametrize("prior", ["stripes", "planes"])
def test_degenerate_images_come_back(prior):
    assert rl.decompose(degenerate().expand(-1, 2, -1, -1), prior=prior).restored.isfinite().all()


@pytest.mark.parametrize("prior", ["stripes", "planes"])
def test_the_rules_need_no_values_on_the_host(prior):
    assert found(torch.empty(2, 3, 20, 30, device="meta"), None, prior, tol=0, max_iter=2).is_meta


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"edges": True}, "edges"),
        ({"scale": 3}, "scale"),
        ({"tau": 0.1}, "all three"),
        ({"prior": "planes"}, "several planes"),
    ],
)
def test_what_would_mean_nothing_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        found(photograph(), **options)


def test_a_videos_background_is_the_texture_and_what_moves_is_the_cartoon():
    background = photograph()[0, ::3, ::3]
    moving = torch.zeros(12, *background.shape)
    for time, frame in enumerate(moving):
        frame[20:26, 2 * time : 2 * time + 5] = 0.4
    parts = rl.decompose(background + moving + 0.01 * torch.randn_like(moving), prior="planes")
    assert (parts.texture - background).std((1, 2)).max() < 0.01
    assert (parts.cartoon - moving).std((1, 2)).max() < 0.01
    assert parts.gap < 1
