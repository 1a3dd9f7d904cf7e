import math
import statistics

import pytest
import torch
from torch import nn

import rlrp_torch as rl
from rlrp_torch.comparison import Results
from rlrp_torch.operators import Identity
from rlrp_torch.simulation.samples import sample_image

IMAGES = {
    name: 0.2 + 0.6 * torch.rand(1, 16, 12, generator=torch.Generator().manual_seed(seed))
    for seed, name in enumerate("ab")
}


def offset(image, seed):
    return image + 0.1, rl.Mask(torch.ones(image.shape[-2:], dtype=torch.bool))


def unchanged(observed):
    return observed


def test_scores_match_their_closed_forms():
    results = rl.compare({"half": lambda observed: observed - 0.05}, IMAGES, offset)
    norm = IMAGES["a"].square().mean().sqrt().item()
    for method, error in [("input", 0.1), ("half", 0.05)]:
        (cell,) = results.select(method=method, image="a")
        assert cell.snr == pytest.approx(20 * math.log10(norm / error), abs=1e-3)
        assert cell.psnr == pytest.approx(-20 * math.log10(error), abs=1e-3)
        assert cell.cartoon_psnr is None


def test_parts_are_scored_against_the_truth_up_to_a_constant():
    cartoon, image = 0.5 * IMAGES["a"], 0.5 * (IMAGES["a"] + IMAGES["b"])
    ripple = 0.01 * (-1.0) ** torch.arange(12)

    def split(observed):
        return cartoon[None] + 0.3 + ripple, observed - cartoon - 0.3 + 10 * ripple

    (cell,) = rl.compare(split, {"mix": (image, cartoon)}, "none").select(method="split")
    assert (cell.cartoon_psnr, cell.texture_psnr) == pytest.approx((40, 20), abs=1e-3)


def test_a_method_that_writes_to_its_arguments_does_not_spoil_them_for_the_next():
    def vandal(observed, operator):
        operator.known.fill_(False)
        return observed.zero_()

    def masked(observed, operator):
        return operator.A(observed)

    results = rl.compare([vandal, masked], IMAGES, "gaussian:0.1,keep=0.5")
    assert results.mean(method="vandal") == (0, None)
    assert results.mean(method="masked") == results.mean(method="input")


def test_the_spread_is_that_of_each_seeds_mean():
    results = rl.compare(unchanged, IMAGES, seeds=3)
    means = [sum(c.snr for c in results.select(method="input", seed=s)) / 2 for s in range(3)]
    assert len(set(means)) == 3
    expected = statistics.mean(means), statistics.stdev(means)
    assert results.mean(method="input") == pytest.approx(expected)


def test_an_images_noise_does_not_depend_on_the_other_images():
    alone, second = rl.compare(unchanged, {"b": IMAGES["b"]}), rl.compare(unchanged, IMAGES)
    assert alone.mean(image="b") == second.mean(image="b")


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (lambda observed: 1 / 0, "ZeroDivisionError"),
        (lambda observed: observed * math.nan, "NaN"),
        (lambda observed: observed[..., 1:], "shape"),
        (lambda observed: None, "must return"),
    ],
)
def test_a_failure_is_a_cell_and_the_run_goes_on(method, cause):
    results = rl.compare({"broken": method, "fine": unchanged}, IMAGES)
    assert [cause in cell.error for cell in results.select(status="failed")] == [True, True]
    assert results.mean(method="fine") == results.mean(method="input")


def test_one_failure_withholds_the_mean():
    def picky(observed):
        return observed / float(torch.equal(observed[0], IMAGES["a"]))

    results = rl.compare(picky, IMAGES, "none")
    assert [cell.status for cell in results.select(method="picky")] == ["ok", "failed"]
    assert results.mean(method="picky") is None
    assert "failed" in str(results)


def test_an_operator_without_a_form_is_not_a_failure():
    results = rl.compare("pwh", IMAGES, "gaussian:0.1,keep=0.5")
    assert {cell.status for cell in results.select(method="PWH")} == {"unsupported"}
    assert "n/a" in str(results)
    assert rl.baselines.about("PWH").closeness in str(results)


@pytest.mark.parametrize(
    ("name", "options"), [("RLRP", {}), ("RLRP-local", {"prior": "patches", "loss": "cauchy"})]
)
def test_a_name_scores_as_decompose_does(name, options):
    clean = sample_image("camera")[:, 100:132, 200:232]
    noisy = rl.add_noise(clean, "student-t", 0.1, clip=True, seed=0)
    results = rl.compare(name, {"a": clean}, lambda *_: (noisy[None], Identity()))
    (cell,), parts = results.select(method=name), rl.decompose(noisy, **options)
    assert cell.snr == pytest.approx(rl.snr(clean, parts.restored).item(), abs=1e-3)
    assert cell.iterations == parts.iterations.item()


def test_the_callers_module_and_random_state_are_untouched():
    model = nn.Sequential(nn.Conv2d(1, 1, 1), nn.Dropout(0.9))
    state = torch.get_rng_state()
    noisy = {"model": model, "random": lambda observed: torch.rand_like(observed)}
    first = rl.compare(noisy, IMAGES)
    assert model.training
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(1)
    assert [c.snr for c in rl.compare(noisy, IMAGES).cells] == [c.snr for c in first.cells]


def test_a_saved_model_scores_as_the_model(tmp_path):
    model = rl.UnrolledPPS(layers=2)
    rl.save_model(model, tmp_path / "net.safetensors")
    results = rl.compare({"saved": tmp_path / "net.safetensors", "live": model}, IMAGES)
    assert results.mean(method="saved") == results.mean(method="live") is not None


def test_files_of_one_name_stay_apart_and_find_their_cartoons(tmp_path):
    for folder, image in [("x", IMAGES["a"]), ("y", IMAGES["b"]), ("truth", IMAGES["a"])]:
        rl.write_image(tmp_path / folder / "wall.png", image)
    folders = [tmp_path / "x", tmp_path / "y"]
    results = rl.compare({"u": lambda b: (b, 0 * b)}, folders, "none", cartoons=tmp_path / "truth")
    first, second = results.select(method="u")
    assert first.image.endswith("x/wall.png")
    assert first.cartoon_psnr == math.inf > second.cartoon_psnr


def test_results_survive_their_file_even_with_infinite_scores(tmp_path):
    recipes = ["none", "cauchy:0.1"]
    results = rl.compare(unchanged, IMAGES, recipes, seeds=2, output=tmp_path, pictures=0)
    assert results.mean(degradation="none") == (math.inf, None)
    assert Results.load(tmp_path / "results.json") == results


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": "CLPR"}, "unknown method 'CLPR'"),
        ({"methods": []}, "methods is empty"),
        ({"methods": ["CLRP", "clrp"]}, "two rows"),
        ({"methods": [{"method": "CLRP", "option": {}}]}, "unknown key 'option'"),
        ({"methods": [{"method": "CLRP", "options": {"speed": 1}}]}, "speed"),
        ({"methods": [{"method": "RLRP", "options": {"speed": 1}}]}, "speed"),
        ({"methods": [{"method": "CLRP", "search": {"texture": [2, 1]}}]}, "range of texture"),
        ({"methods": [{"method": nn.Identity(), "search": {"x": [1, 2]}}]}, "give its class"),
        ({"methods": "no_such_module:Model"}, "cannot import"),
        ({"images": {"batch": torch.zeros(2, 3, 16, 16)}}, "must be one image"),
        ({"images": {}}, "no images"),
        ({"images": "no/such/folder"}, "no/such/folder"),
        ({"degradations": ["none", "gaussian:0.1,mask=absent.png"]}, "absent.png"),
        ({"seeds": 0}, "seeds"),
        ({"device": "abacus"}, "abacus"),
        ({"redo": ["other"]}, "other"),
        ({"tune_on": {"copy": IMAGES["b"].clone()}}, "both tuned on and scored"),
        ({"tune_on": "brick", "tune_for": "cartoon_psnr"}, "true cartoon"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(arguments, message, tmp_path):
    with pytest.raises((ValueError, OSError), match=message):
        rl.compare(**{"methods": unchanged, "images": IMAGES, **arguments}, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_quick_network_has_a_name():
    methods = {"named": "pretrained", "built": rl.pretrained()}
    results = rl.compare(methods, ["camera"], size=24)
    assert results.mean(method="named")[0] == results.mean(method="built")[0]
