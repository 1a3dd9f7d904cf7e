"""`decompose` under noise as it comes, and under what a user says of it."""

from dataclasses import replace

import pytest
import torch
from examples import scene
from torch.nn.functional import avg_pool2d, interpolate, pad

import rlrp_torch as rl
from rlrp_torch.auto.readings import Seen
from rlrp_torch.metrics import part_psnr
from rlrp_torch.noise.learned import noise_of
from rlrp_torch.operators import Identity
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.operators.statistics import contrast
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.samples import sample_image

COLOUR = sample_image("astronaut")[:, 60:172, 170:282]
GREY = sample_image("camera")[:, 70:198, 170:298]


def score(clean, seen, **options):
    return rl.psnr(clean, rl.decompose(seen, **options).restored).item()


def grain(like, level):
    noise = gaussian_mean(torch.randn_like(like)[None], 0.7)[0]
    return level * noise / noise.std()


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize("side", [1, 2])
def test_a_few_specks_go_from_a_clean_photograph(loss, side):
    draw = interpolate(torch.rand(1, 1, 128 // side, 128 // side), scale_factor=side)[0]
    seen = torch.where(draw < 0.01, (draw < 0.005).float(), GREY)
    specks = (seen - GREY).abs() > 0.3
    left = (rl.decompose(seen, loss=loss).restored - GREY)[specks] / (seen - GREY)[specks]
    assert left.abs().mean() < 0.25  # Filling a hole in a photograph leaves an error of its own.


@pytest.mark.parametrize("loss", ["cauchy", "tukey"])
@pytest.mark.parametrize("level", [0, 0.03, 0.3])
def test_a_redescending_loss_gets_no_c_wider_than_the_image(loss, level):
    seen = (GREY + level * torch.randn_like(GREY))[None]
    measured = Seen(seen, Identity(), noise_of(seen, Identity()), contrast(seen))
    c = rl.Automatic(loss=loss).choose(measured)[0].c
    assert c.max() <= seen.max() - seen.min()


@pytest.mark.parametrize(
    ("where", "value"),
    [
        ((5, slice(3, None, 17)), 1.0),
        ((slice(4, 11), slice(20, 27)), 30.0),
        ((slice(4, 11), slice(20, 27)), 150.0),
        ((slice(4, 11), slice(20, 27)), 1e5),
        ((slice(6, 9), slice(None)), -(2.0**31)),
    ],
    ids=["hot pixels", "lamp", "bright lamp", "sun", "gap code"],
)
def test_pixels_far_outside_the_range_change_nothing_elsewhere(where, value):
    seen, far = GREY + grain(GREY, 0.03), (..., slice(36, None), slice(None))
    marked = seen.clone()
    marked[0][where] = value
    alone, beside = (rl.decompose(x).restored for x in (seen, marked))
    assert rl.psnr(GREY[far], beside[far]) > rl.psnr(GREY[far], alone[far]) - 0.4
    levels = (rl.estimate_noise(x).level.expand(1, *GREY.shape)[far].mean() for x in (seen, marked))
    assert next(levels).item() == pytest.approx(next(levels).item(), rel=0.15)
    if abs(value) > 1:
        assert beside[0][where].median().item() == pytest.approx(value, rel=0.01)


def test_clipping_alone_does_not_make_tails_heavy():
    clean = (1.5 * COLOUR - 0.2).clamp(0, 1)
    seen = rl.add_noise(clean, "gaussian", 0.03, clip=True, seed=0)
    assert rl.estimate_noise(seen).tails < 0.2
    light = replace(rl.estimate_noise(seen), tails=torch.zeros(1, 1, 1, 1))
    assert score(clean, seen) > max(score(clean, seen, noise=light) - 0.1, rl.psnr(clean, seen) + 1)


def test_speckle_of_one_look_goes_better_than_by_a_mean():
    clean = 0.05 + 0.4 * GREY
    seen = clean * torch.empty_like(clean).exponential_()
    mean = avg_pool2d(pad(seen, (2,) * 4, "replicate"), 5, 1)
    assert score(clean, seen) > rl.psnr(clean, mean)


@pytest.mark.parametrize("recipe", ["poisson:0.05", "camera:0.02", "student-t:0.04"])
def test_the_estimate_of_another_shot_of_another_size_serves(recipe):
    other = 0.6 * sample_image("coffee").mean(0, keepdim=True)[:, 100:260, 200:400]
    seen, shot = (Degradation.parse(recipe)(x, 3)[0] for x in (GREY, other))
    assert score(GREY, seen, noise=rl.estimate_noise(shot)) > score(GREY, seen) - 0.5


def test_a_higher_stated_level_always_removes_more():
    seen = GREY + grain(GREY, 0.03)
    level = rl.estimate_noise(seen).overall.item()
    stated = (0, 0.5 * level, 0.9 * level, None, 1.1 * level, 1.5 * level, 3 * level)
    removed = [(seen - rl.decompose(seen, noise=x).restored).norm() for x in stated]
    assert (torch.stack(removed).diff() > 0).all()


def test_pixels_whose_stated_level_is_zero_are_kept():
    seen = rl.add_noise(GREY, "student-t", 0.04, clip=True, seed=0)
    level = 0.05 * (torch.arange(128) >= 64).expand(128, 128)
    restored = rl.decompose(seen, noise=level).restored
    assert (restored - seen)[..., :60].abs().max() < 0.01
    assert rl.psnr(GREY[..., 64:], restored[..., 64:]) > rl.psnr(GREY, seen) + 5


def test_texture_acts_gradually_on_a_stitched_design_with_edges():
    squares = torch.rand(1, 1, 6, 6).round()
    design = 0.25 + 0.45 * interpolate(squares, scale_factor=20)[0]
    wave = (torch.arange(120) * 2 * torch.pi / 5).cos()
    image = design + 0.12 * (wave[:, None] + wave) + 0.1 * wave[:, None] * wave
    cartoons = [rl.decompose(image, edges=True, texture=x).cartoon for x in (1, 1.4, 2)]
    kept = torch.stack([cartoon.std() / design.std() for cartoon in cartoons])
    assert kept.min() > 0.75 and kept.diff().abs().max() < 0.15
    assert part_psnr(design, cartoons[-1]) > part_psnr(design, image) + 6


def test_a_trace_of_grain_leaves_the_split_as_it_is():
    image = sample_image("brick")[:, :96, :96]
    trace = replace(
        rl.estimate_noise(image), level=torch.full((1, 1, 1, 1), 0.002), grain=2.5, tails=0
    )
    assert noise_of(image[None], Identity(), trace).prominence < 0.25  # Or it is no trace.
    clean, grainy = (rl.decompose(image, noise=x) for x in (0, trace))
    assert (grainy.cartoon - clean.cartoon).std() < 2 * trace.level.item()


def test_coupling_many_bands_does_no_harm():
    clean = torch.tensordot((2 * torch.randn(50, 3)).softmax(1), COLOUR[:, 30:78, 30:78], 1)
    seen = clean + 0.05 * torch.randn_like(clean)
    assert score(clean, seen, colour="coupled") >= score(clean, seen, colour="separate")


def test_a_stored_automatic_follows_todays_estimate():
    method, seen = rl.Automatic(), (GREY + grain(GREY, 0.03))[None]
    method.load_state_dict({"_extra_state": torch.tensor(1)})
    assert torch.equal(method(seen).noise, noise_of(seen, Identity()).overall.flatten())


def test_grain_beneath_bold_stripes_stays_out_of_the_cartoon():
    picture = 0.3 + 0.4 * scene(128)[0]
    image = picture + 0.2 * torch.randn(128) + 0.04 * torch.randn(128, 128)
    flat = rl.decompose(image).cartoon[:16]
    assert flat.diff(dim=0).std() < 0.008


@pytest.mark.parametrize("level", [0.001, 0.002])
def test_noise_that_is_too_faint_to_be_read_is_not_amplified_under_a_blur(level):
    clean = avg_pool2d(sample_image("astronaut")[:, None, 40:232, 120:312], 4)
    blur = rl.Blur(rl.blur_kernel("gaussian:1"))
    seen = blur.A(clean) + level * torch.randn_like(clean)
    assert (rl.psnr(clean, rl.decompose(seen, blur).restored) > rl.psnr(clean, seen) + 3).all()
