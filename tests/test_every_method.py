"""What holds for every public method: ours, the shipped network and the baselines."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import pytest
import torch
from examples import assert_same, degenerate, noisy

import rlrp_torch as rl
from rlrp_torch import baselines
from rlrp_torch.auto.automatic import Automatic

MAKERS = {
    "decompose": Automatic,
    "decompose-patches": partial(Automatic, prior="patches", loss="cauchy"),
    "decompose-blocks": partial(Automatic, prior="blocks", loss="tukey", colour="coupled"),
    "UnrolledPPS": partial(rl.UnrolledPPS, 4),
    "UnrolledPDHG": partial(rl.UnrolledPDHG, 4),
    "UnrolledADMM": partial(rl.UnrolledADMM, 4),
    "ImplicitPPS": partial(rl.ImplicitPPS, tol=1e-3),
    "ImplicitPDHG": partial(rl.ImplicitPDHG, tol=1e-3),
    "pretrained": rl.pretrained,
    # A call of the bm3d package costs as much as all the others: see baselines/test_denoisers.py.
    **{name: partial(baselines.get, name) for name in baselines.names() if "BM3D" not in name},
}
pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")
every = pytest.mark.parametrize("name", MAKERS)


@cache
def method(name):
    return MAKERS[name]()


def takes_masks(name):
    if name in baselines.names():
        return "mask" in baselines.about(name).operators
    return not name.endswith("PPS")


@every
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2), (3, 13, 7), (2, 1, 5, 17)])
def test_any_shape_comes_back(name, shape):
    with warnings.catch_warnings(action="ignore", category=rl.ConvergenceWarning):
        parts = method(name)(torch.rand(shape))
    assert parts.cartoon.shape == parts.texture.shape == shape
    assert parts.restored.isfinite().all()


@every
def test_degenerate_images_give_finite_parts_and_flat_ones_stay_flat(name):
    batch = degenerate()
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
    masked = takes_masks(name)
    together = method(name)(batch, rl.Mask(known) if masked else None)
    assert together.cartoon.dtype == torch.float64
    for index in range(len(batch)):
        alone = method(name)(batch[index], rl.Mask(known[index]) if masked else None)
        assert_same(together.map(lambda part, index=index: part[index]), alone, 1e-4)
        assert together.iterations[index] == alone.iterations


@every
def test_copies_threads_and_inference_mode_agree_and_no_state_changes(name):
    image, random_state = noisy(), torch.get_rng_state()
    original = MAKERS[name]()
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
    if takes_masks(name):
        mask = rl.Mask(holed.isfinite())
        assert_same(method(name)(holed, mask), method(name)(image, mask), 0)


@every
def test_it_survives_a_change_of_type_and_a_state_dict_round_trip(name):
    moved, fresh = MAKERS[name]().to(torch.float64), MAKERS[name]()
    fresh.load_state_dict(moved.state_dict())
    with torch.no_grad():
        assert_same(fresh(noisy(8)), method(name)(noisy(8)), 0)
        assert_same(moved(noisy(8)), method(name)(noisy(8)), 1e-5)


@pytest.mark.parametrize("name", ["decompose", "ImplicitPDHG", "pretrained", "CLRP", "GAT"])
def test_torch_compile_changes_nothing(name):
    torch.compiler.reset()
    compiled = torch.compile(MAKERS[name](), backend="eager")
    assert_same(compiled(noisy(8)), method(name)(noisy(8)), 1e-5)
