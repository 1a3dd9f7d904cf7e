import json
import math
import pkgutil
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn
from toy_methods import Forgetful, Smoother

import rlrp_torch as rl
from rlrp_torch.files.blueprint import _import_path, build, describe
from rlrp_torch.files.classes import CLASSES
from rlrp_torch.files.models import StoredModel, load_model, model_header, save_model


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


def same_output(one, other, tolerance=0.0):
    image = torch.rand(1, 1, 12, 12, dtype=next(one.parameters()).dtype)
    return (one(image).cartoon - other(image).cartoon).abs().max() <= tolerance


def with_predictor():
    layers = nn.Conv2d(1, 40, 3, padding=2, dilation=2, bias=False), nn.LeakyReLU(0.3)
    return Smoother(5, predictor=nn.Sequential(*layers, nn.GroupNorm(2, 40), nn.Conv2d(40, 1, 1)))


@pytest.mark.parametrize("trust", [[Smoother], ["toy_methods"], "toy_methods.Smoother"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_users_method_is_rebuilt_once_trusted(path, trust, dtype):
    method = with_predictor().to(dtype)
    save_model(method, path, config={"steps": 3})
    state = torch.get_rng_state()
    loaded = load_model(path, trust=trust)
    assert torch.equal(state, torch.get_rng_state())
    assert same_output(method, loaded) and not loaded.training
    assert StoredModel.read(path).header["config"] == {"steps": 3}


def test_half_storage_is_smaller_and_loads_as_float32(path):
    method = with_predictor()
    save_model(method, path)
    size = path.stat().st_size
    with pytest.raises(FileExistsError):
        save_model(method, path, half=True)
    save_model(method, path, half=True, overwrite=True)
    assert path.stat().st_size < size - 700
    assert same_output(method, load_model(path, trust=[Smoother]), 1e-2)


def test_unrecorded_arguments_are_never_guessed(path):
    method = Forgetful(offset=0.25)
    with pytest.warns(UserWarning, match=r"Forgetful were not recorded.*into"):
        save_model(nn.Sequential(method), path)
    with pytest.warns(UserWarning, match="not recorded"):
        save_model(method, path, overwrite=True)
    with pytest.raises(ValueError, match=r"not recorded.*into"):
        load_model(path, trust=[Forgetful])
    assert same_output(method, load_model(path, into=Forgetful(0.25)))
    with pytest.raises(ValueError, match="Forgetful, but the method is a Smoother"):
        load_model(path, into=Smoother())


def test_a_lightning_module_is_rebuilt_from_its_hyperparameters(path):
    from lightning import LightningModule

    class Network(LightningModule):
        def __init__(self, layers=1):
            super().__init__()
            self.save_hyperparameters()
            self.layers = nn.ModuleList(nn.Linear(1, 1) for _ in range(layers))

    save_model(Network(3), path)
    assert len(load_model(path, trust=[Network]).layers) == 3


def test_settings_survive_strict_json():
    settings = {"mu": math.inf, "learn": ("tau", "c"), "sizes": [1, None], 2: {"class": "x"}}
    assert build(json.loads(json.dumps(describe(settings), allow_nan=False))) == settings
    tau = torch.tensor([0.1, 0.2], dtype=torch.float64)
    assert torch.equal(build(describe(tau)), tau)


@pytest.mark.parametrize(
    "name",
    [
        "planted.Model",
        "rlrp_torch.__main__.main",
        "rlrp_torch.write_image",
        "rlrp_torch.files.models.Path",
        "torch.nn.DataParallel",
    ],
)
def test_a_file_cannot_run_code_that_it_names(path, monkeypatch, name):
    (path.parent / "planted.py").write_text("Model = None")
    monkeypatch.syspath_prepend(path.parent)
    StoredModel({"version": 1, "method": {"class": name, "settings": {}}}, {}).write(path)
    with pytest.raises(ValueError, match=r"if you trust it|not a part of a model"):
        load_model(path, trust=["plant"])
    assert "planted" not in sys.modules


def write_header(path, name, **settings):
    StoredModel({"version": 3, "method": {"class": name, "settings": settings}}, {}).write(path)


@pytest.mark.parametrize(
    ("name", "file", "trust"),
    [
        ("rlrp_torch.core.py.X", "rlrp_torch.core.py", ()),
        ("torch.nn.modules.py.X", "torch.nn.modules.py", ()),
        ("toy_methods.evil.py.X", "toy_methods.evil.py", "toy_methods"),
        ("toy_methods.evil.py:X", "toy_methods.evil.py", "toy_methods"),
        ("elsewhere.Model", "optional_library.py", "elsewhere"),
    ],
)
def test_a_file_in_the_working_folder_does_not_run(path, monkeypatch, name, file, trust):
    monkeypatch.chdir(path.parent)
    monkeypatch.setattr(sys, "path", [str(path.parent / "site"), *filter(None, sys.path)])
    Path("site").mkdir()
    Path("site/elsewhere.py").write_text("import optional_library")
    Path(file).write_text("open('sprung', 'w').close()")
    write_header(path, name)
    with pytest.raises(ValueError, match="cannot load"):
        load_model(path, trust=trust)
    assert not Path("sprung").exists()


def test_the_table_has_every_public_part_under_the_path_that_is_written():
    homes = rl, rl.terms, rl.baselines, pkgutil.resolve_name("rlrp_torch.unrolled.network")
    exports = [getattr(home, name) for home in homes for name in home.__all__]
    parts = {x for x in exports if isinstance(x, type) and issubclass(x, nn.Module)}
    bases = {rl.Method, rl.terms.Loss, rl.terms.TexturePrior, rl.terms.Variation}
    listed = set(map(pkgutil.resolve_name, CLASSES.values()))
    assert parts - listed == bases
    assert {_import_path(kind) for kind in listed} == set(CLASSES.values()) <= set(CLASSES)


LAYER = {"class": "torch.nn.TransformerEncoderLayer", "settings": {"d_model": 2, "nhead": 1}}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("rlrp_torch.UnrolledPPS", {"layers": 10**7}),
        ("rlrp_torch.UnrolledADMM", {"layers": 10**7, "shared": True}),
        ("rlrp_torch.MapPredictor", {"widths": [10**6], "depths": [1]}),
        ("rlrp_torch.MapPredictor", {"widths": [1], "depths": [10**7]}),
        ("rlrp_torch.MapPredictor", {"widths": [1] * 40, "depths": [0] * 40}),
        ("rlrp_torch.unrolled.network.UnrolledHQS", {"windows": [8] * 10**5}),
        ("rlrp_torch.unrolled.network.UnrolledHQS", {"windows": [10**6]}),
        ("rlrp_torch.unrolled.network.UnrolledHQS", {"iterations": 10**9}),
        ("rlrp_torch.unrolled.network.LearnedSolver", {"last_iterations": 10**9}),
        ("rlrp_torch.baselines.GAT", {"steps": 10**9}),
        ("rlrp_torch.baselines.Median", {"smoothing": 1e6}),
        ("rlrp_torch.baselines.HKZ", {"patch": 10**6}),
        ("rlrp_torch.baselines.RGF", {"scale": 1e6}),
        ("rlrp_torch.baselines.RTV", {"rounds": 10**9}),
        ("rlrp_torch.baselines.PWH", {"sigma": 1e6}),
        ("torch.nn.Linear", {"in_features": 10**6, "out_features": 10**6}),
        ("torch.nn.TransformerEncoder", {"encoder_layer": LAYER, "num_layers": 10**7}),
        ("torch.nn.ModuleList", {"modules": [{"class": "torch.nn.ReLU", "settings": {}}] * 6000}),
    ],
)
@pytest.mark.filterwarnings("ignore:enable_nested_tensor")
def test_a_size_past_a_limit_is_refused(path, name, settings):
    write_header(path, name, **settings)
    with pytest.raises(ValueError, match="the limit"):
        load_model(path)


def test_a_large_model_loads_since_its_file_is_large_too(path, monkeypatch):
    monkeypatch.setattr("rlrp_torch.files.classes.SPARE_VALUES", 0)
    monkeypatch.setattr("rlrp_torch.files.classes.SPARE_PARTS", 0)
    method = rl.unrolled.network.UnrolledHQS(windows=(8,))
    StoredModel(model_header(method, None), method.state_dict()).write(path, quantised=True)
    assert load_model(path).windows == (8,)


@pytest.mark.parametrize("depth", [101, 2000])
def test_a_deep_header_is_refused(path, depth):
    text = '{"version": 3, "method": {"tuple": ' + "[" * depth + "]" * depth + "}}"
    safetensors.torch.save_file({}, path, {"rlrp_torch": text})
    with pytest.raises(ValueError, match="limit of 100 levels"):
        load_model(path)


def test_a_long_header_is_neither_written_nor_read(path, monkeypatch):
    monkeypatch.setattr("rlrp_torch.files.models.LONGEST_HEADER", 1000)
    with pytest.raises(ValueError, match="limit of 1,000"):
        save_model(rl.Mask(torch.ones(32, 32).bool()), path)
    torch.save({"rlrp_torch": " " * 1001}, path)
    with pytest.raises(ValueError, match="limit of 1,000"):
        load_model(path)


def test_steps_cannot_enlarge_a_tensor(path):
    weights = {"w": torch.ones(10**5, 1, dtype=torch.int8), "w:steps": torch.ones(1, 10**5)}
    StoredModel(model_header(Smoother(), None), weights).write(path)
    with pytest.raises(ValueError, match="damaged"):
        load_model(path)


def test_a_checkpoint_is_not_unpickled(path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (path.parent / "sprung",)

    torch.save({"state_dict": Trap()}, path)
    with pytest.raises(ValueError, match="unsafe"):
        load_model(path)
    assert not (path.parent / "sprung").exists()


def test_newer_foreign_and_damaged_files_are_refused(path):
    StoredModel({"version": 5}, {}).write(path)
    with pytest.raises(ValueError, match=r"version 5.*upgrade"):
        load_model(path)
    for write in (safetensors.torch.save_file, torch.save):
        write({"weight": torch.ones(99)}, path)
        with pytest.raises(ValueError, match="written neither by"):
            load_model(path)
        for length in (200, 0):
            path.write_bytes(path.read_bytes()[:length])
            with pytest.raises(ValueError, match="damaged"):
                load_model(path)


def test_quantised_storage_is_off_by_half_a_step_in_each_row(path):
    rows = torch.randn(96, 128) * torch.logspace(-3, 3, 96)[:, None]
    header = model_header(Smoother(), None)
    StoredModel(header, {"large": rows, "small": rows[:4]}).write(path, quantised=True)
    found = StoredModel.read(path).weights
    assert path.stat().st_size < rows.numel() + 4000
    assert set(found) == {"large", "small"} and torch.equal(found["small"], rows[:4])
    assert ((found["large"] - rows).abs() <= rows.abs().amax(1, keepdim=True) / 250).all()
