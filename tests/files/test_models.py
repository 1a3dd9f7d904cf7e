import json
import math
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn
from toy_methods import Forgetful, Smoother

from rlrp_torch.files.blueprint import build, describe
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


def test_a_checkpoint_is_not_unpickled(path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (path.parent / "sprung",)

    torch.save({"state_dict": Trap()}, path)
    with pytest.raises(ValueError, match="unsafe"):
        load_model(path)
    assert not (path.parent / "sprung").exists()


def test_newer_foreign_and_damaged_files_are_refused(path):
    StoredModel({"version": 4}, {}).write(path)
    with pytest.raises(ValueError, match=r"version 4.*upgrade"):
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
