"""What holds for every baseline, whatever its model."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
import torch

import rlrp_torch as rl
from rlrp_torch import baselines
from rlrp_torch.data.metrics import part_psnr

# A call of the bm3d package costs as much as all the others together: see test_denoisers.py.
NAMES = [name for name in baselines.names() if "BM3D" not in name]
ITERATIVE = ["CLRP", "NYZ", "HKZ", "OMY", "LWC", "TV", "TV-Huber"]
pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")
every = pytest.mark.parametrize("name", NAMES)
method = cache(baselines.get)


def scene(side=32):
    """A disc on a flat ground, and fine stripes."""
    rows, columns = torch.meshgrid(*2 * [torch.arange(side)], indexing="ij")
    cartoon = 0.3 + 0.4 * (torch.hypot(rows - side / 2, columns - side / 2) < side / 3)
    return cartoon, 0.08 * torch.cos(2 * math.pi * columns / 4.3)


def noisy(side=16, scale=0.05, seed=0):
    return rl.add_noise(sum(scene(side)), "student-t", scale, clip=True, seed=seed)


def assert_same(ours, theirs, tolerance):
    for part in ("cartoon", "texture"):
        expected = getattr(theirs, part)
        torch.testing.assert_close(
            getattr(ours, part).to(expected), expected, atol=tolerance, rtol=0
        )


class Halve:
    """A user's operator, whose observations are smaller than its images."""

    def A(self, x):
        return torch.nn.functional.avg_pool2d(x, 2)

    def A_adjoint(self, y):
        return torch.nn.functional.interpolate(y, scale_factor=2) / 4


def operator_of(kind):
    mask, blur = rl.Mask(torch.rand(32, 32) < 0.6), rl.Blur(torch.ones(2, 3) / 6)
    return {"identity": None, "mask": mask, "blur": blur, "other": Halve()}[kind]


@every
def test_default_split_of_a_clean_image_beats_taking_it_for_its_own_cartoon(name):
    cartoon, texture = scene(48)
    parts = method(name)(cartoon + texture)
    assert part_psnr(cartoon, parts.cartoon) > part_psnr(cartoon, cartoon + texture) + 2
    torch.testing.assert_close(parts.cartoon + parts.texture, parts.restored)


@every
@pytest.mark.parametrize("kind", ["identity", "mask", "blur", "other"])
def test_restores_through_the_operators_that_it_lists_and_refuses_the_others(name, kind):
    about, operator = baselines.about(name), operator_of(kind)
    clean = scene()[0][None, None]
    seen = clean if operator is None else operator.A(clean)
    observed = rl.add_noise(seen, "student-t", 0.1, clip=True, seed=1)
    if kind not in about.operators:
        with pytest.raises(baselines.UnsupportedOperatorError, match="has no form for"):
            method(name)(observed, operator)
        return
    restored = method(name)(observed, operator).restored
    if about.models_noise:
        assert rl.snr(clean, restored) > rl.snr(seen, observed) + 2
    else:
        torch.testing.assert_close(restored, observed)


@every
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2), (3, 13, 7), (2, 1, 5, 17)])
def test_any_shape_comes_back(name, shape):
    parts = method(name)(torch.rand(shape))
    assert parts.cartoon.shape == parts.texture.shape == shape
    assert parts.restored.isfinite().all()


@every
def test_degenerate_images_give_finite_parts_and_flat_ones_stay_flat(name):
    checkerboard = (torch.arange(12)[:, None] + torch.arange(12)) % 2
    padded = torch.nn.functional.pad(torch.rand(4, 4), (4, 4, 4, 4))
    images = [torch.zeros(12, 12), torch.full((12, 12), 0.4), checkerboard, torch.eye(12), padded]
    batch = torch.stack(images)[:, None]
    parts = method(name)(batch)
    assert parts.cartoon.isfinite().all()
    assert parts.texture.isfinite().all()
    torch.testing.assert_close(parts.cartoon[:2], batch[:2], atol=0.02, rtol=0)


@every
def test_narrow_types_and_autocast_are_solved_in_float32(name):
    pixels = (255 * noisy()).byte()
    expected = method(name)(pixels / 255)
    assert_same(method(name)(pixels), expected, 0)
    half = method(name)((pixels / 255).half())
    assert half.cartoon.dtype == torch.float16
    assert (half.restored - expected.restored).abs().mean() < 0.01
    with torch.autocast("cpu", torch.bfloat16):
        assert (method(name)(pixels / 255).restored - expected.restored).abs().mean() < 0.01


@every
@pytest.mark.parametrize("factor", [2.0**-40, 2.0**40])
def test_automatic_weights_scale_with_the_image(name, factor):
    scaled = method(name)(factor * noisy()).map(lambda part: part / factor)
    assert_same(scaled, method(name)(noisy()), 1e-4)


@every
def test_an_image_does_not_depend_on_its_batch(name):
    batch = torch.stack([noisy(scale=0.2), noisy(scale=0.01, seed=1)])[:, None].double()
    known = torch.rand(batch.shape) < 0.8
    masked = "mask" in baselines.about(name).operators
    together = method(name)(batch, rl.Mask(known) if masked else None)
    assert together.cartoon.dtype == torch.float64
    for index in range(len(batch)):
        alone = method(name)(batch[index], rl.Mask(known[index]) if masked else None)
        assert_same(together.map(lambda part, index=index: part[index]), alone, 1e-4)
        assert together.iterations[index] == alone.iterations


@every
def test_copies_threads_and_inference_mode_agree_and_no_state_changes(name):
    image, random_state = noisy(), torch.get_rng_state()
    original = baselines.get(name)
    expected = original(image)
    with ThreadPoolExecutor(2) as pool:
        assert_same(next(pool.map(original, [image, noisy(9)])), expected, 0)
    assert_same(copy.deepcopy(original)(image), expected, 0)
    with torch.inference_mode():
        assert_same(pickle.loads(pickle.dumps(original))(image), expected, 1e-6)
    assert torch.equal(image, noisy())
    assert torch.equal(torch.get_rng_state(), random_state)


@every
def test_bad_pixels_are_refused_unless_a_mask_hides_them(name):
    image = noisy()
    holed = image.index_fill(0, torch.tensor([3]), torch.nan)
    with pytest.raises(ValueError, match="16 NaN"):
        method(name)(holed)
    with pytest.raises(ValueError, match="channels-last"):
        method(name)(torch.rand(8, 8, 3))
    if "mask" in baselines.about(name).operators:
        mask = rl.Mask(holed.isfinite())
        assert_same(method(name)(holed, mask), method(name)(image, mask), 0)


@pytest.mark.parametrize("name", ITERATIVE)
def test_max_iter_warns_once_and_not_without_a_tolerance(name):
    with pytest.warns(rl.ConvergenceWarning) as caught:
        parts = baselines.get(name, tol=1e-12, max_iter=3)(noisy())
    assert len(caught) == 1
    assert not parts.converged
    assert baselines.get(name, tol=0, max_iter=3)(noisy()).iterations == 3


@pytest.mark.parametrize("name", ["CLRP", "NYZ", "HKZ", "OMY", "LWC"])
def test_everything_follows_the_images_device(name):
    image, mask = torch.empty(2, 1, 9, 12, device="meta"), rl.Mask(torch.rand(9, 12) < 0.5)
    assert baselines.get(name, tol=0, max_iter=1)(image, mask).texture.is_meta


@pytest.mark.parametrize("name", [*ITERATIVE, "PWH", "median"])
def test_a_classical_method_records_no_graph(name):
    parts = method(name)(noisy(8).requires_grad_())
    assert not any(part.requires_grad for part in (parts.cartoon, parts.texture, parts.restored))


@every
def test_every_option_in_a_search_space_matters_and_is_checked(name):
    about, image = baselines.about(name), noisy(16, scale=0.02)
    for option, (low, high) in {**about.search_space, **about.split_space}.items():
        assert low < 1 < high
        at_low, at_high = (baselines.get(name, **{option: end})(image) for end in (low, high))
        assert (at_low.cartoon - at_high.cartoon).abs().max() > 1e-3
        for bad in (-1.0, math.nan):
            with pytest.raises(ValueError, match=option):
                baselines.get(name, **{option: bad})


@every
@pytest.mark.filterwarnings("ignore::rlrp_torch.ConvergenceWarning")
def test_published_settings_run(name):
    for options in baselines.about(name).published.values():
        assert baselines.get(name, **options)(noisy(8)).restored.isfinite().all()


@every
def test_a_model_file_rebuilds_it(name, tmp_path):
    options = dict.fromkeys(baselines.about(name).search_space, 1.1)
    original = baselines.get(name, **options)
    rl.save_model(original, tmp_path / "model.safetensors")
    assert_same(rl.load_model(tmp_path / "model.safetensors")(noisy(8)), original(noisy(8)), 0)
