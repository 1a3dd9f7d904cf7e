"""Every command takes a user's class in the same forms."""

import os
import sys
from pathlib import Path

import pytest
import torch

import rlrp_torch as rl
from rlrp_torch._support.imports import dotted_path
from rlrp_torch.cli import main

SOURCE = """
import torch, rlrp_torch as rl

class Model(rl.Method):
    def __init__(self):
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor(0.5))

    def split(self, observed, operator):
        return rl.Decomposition.of(self.share * observed, 0 * observed)
"""
DATA = "data: {crop: 16, batch_size: 1, validation_batches: 1}\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there.
    Path("mine.py").write_text(SOURCE)
    yield
    sys.modules.pop("mine", None)


@pytest.mark.parametrize("name", ["mine.Model", "mine.py:Model"])
def test_train_trust_and_compare(name):
    path = list(sys.path)
    Path("c.yaml").write_text(f"{DATA}model: {{method: '{name}'}}")
    train = ["train", "-c", "c.yaml", "-o", "run", "--trainer.accelerator=cpu"]
    assert main([*train, "--trainer.max_steps=1"]) == 0
    assert main([*train, "--trainer.max_steps=2", "--model.method=./mine.py:Model"]) == 0
    sys.path[:] = path
    del sys.modules["mine"]
    rl.write_image("a.png", torch.rand(12, 12))
    decompose = ["decompose", "a.png", "-o", "out", "--model", "run/model.safetensors"]
    assert main(decompose) == 1
    assert main([*decompose, "--trust", name]) == 0
    assert rl.compare([name], ["a.png"]).select(method="Model", status="ok")


def test_a_file_that_is_named_like_another_module_is_not_mistaken_for_it():
    Path("json.py").write_text(SOURCE)
    with pytest.raises(ValueError, match="rename the file"):
        dotted_path("json.py:Model")
