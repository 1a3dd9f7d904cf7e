"""What holds for every baseline, whatever its model."""

import math
from functools import cache

import pytest
import torch
from examples import Halve, assert_same, noisy, scene

import rlrp_torch as rl
from rlrp_torch import baselines
from rlrp_torch.metrics import part_psnr

# A call of the bm3d package costs as much as all the others together: see test_denoisers.py.
NAMES = [name for name in baselines.names() if "BM3D" not in name]
ITERATIVE = ["CLRP", "NYZ", "HKZ", "OMY", "LWC", "TV", "TV-Huber"]
pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")
every = pytest.mark.parametrize("name", NAMES)
method = cache(baselines.get)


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


@pytest.mark.parametrize("name", [*ITERATIVE, "PWH", "RTV", "median"])
def test_a_classical_method_records_no_graph(name):
    parts = method(name)(noisy(8).requires_grad_())
    assert not any(part.requires_grad for part in (parts.cartoon, parts.texture, parts.restored))


@pytest.mark.parametrize("name", [name for name in NAMES if name != "CNN"])  # It has no options.
def test_every_option_in_a_search_space_matters_and_is_checked(name):
    about, image = baselines.about(name), noisy(24, scale=0.02)
    assert about.search_space or about.split_space
    for option, (low, high) in {**about.search_space, **about.split_space}.items():
        assert low < 1 < high
        at_low, at_high = (baselines.get(name, **{option: end})(image) for end in (low, high))
        assert (at_low.cartoon - at_high.cartoon).abs().max() > 1e-3
        for bad in (-1.0, math.nan):
            with pytest.raises(ValueError, match=option):
                baselines.get(name, **{option: bad})


@pytest.mark.parametrize("name", [name for name in NAMES if baselines.about(name).published])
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
