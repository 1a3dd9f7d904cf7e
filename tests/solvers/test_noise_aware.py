"""A method keeps the estimator and the constants that it was trained with."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from examples import noisy
from torch import nn

import rlrp_torch as rl
from rlrp_torch.noise import learned
from rlrp_torch.solvers.iterations import pps
from rlrp_torch.solvers.iterations.step_rules import PPSRule


@pytest.mark.parametrize("make", [lambda: rl.UnrolledPPS(2), lambda: rl.baselines.get("TV")])
@pytest.mark.parametrize("keys", [["head.bias"], ["head.bias", "solver.0.log_tau"]], ids=str)
def test_a_partial_load_never_changes_the_rule(make, keys):
    parent = nn.ModuleDict({"head": nn.Linear(1, 2), "solver": make()})
    before = parent.solver(noisy()).cartoon
    for module in (parent, parent.solver):
        module.load_state_dict(
            {key: torch.zeros(2 if "head" in key else ()) for key in keys}, strict=False
        )
    assert parent.solver.estimator is learned.estimator_with()
    assert torch.equal(parent.solver(noisy()).cartoon, before)


def test_the_rule_of_a_later_release_is_refused():
    method = rl.UnrolledPPS(2)
    with pytest.raises(ValueError, match="upgrade"):
        method.load_state_dict(method.state_dict() | {"_extra_state": torch.tensor(5)})


def test_the_estimator_does_not_keep_the_mode_of_its_first_call():
    program = (
        "import torch, rlrp_torch as rl\n"
        "image, state = torch.rand(16, 16), torch.get_rng_state()\n"
        "with torch.inference_mode(): rl.estimate_noise(image)\n"
        "assert torch.equal(state, torch.get_rng_state())\n"
        "rl.estimate_noise(image.requires_grad_()).tails.sum().backward()\n"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_file_outlives_the_estimator_and_the_constants_of_its_day(tmp_path, monkeypatch):
    network, file = rl.UnrolledPPS(3), tmp_path / "model.safetensors"
    rl.save_model(network, file)
    torch.save(network, tmp_path / "model.pickle")
    before, later = network(noisy()).cartoon, 0.9 * learned.shipped_state()
    monkeypatch.setattr(learned, "_shipped", [])
    monkeypatch.setattr(learned, "shipped_state", lambda: later)
    assert not torch.allclose(rl.UnrolledPPS(3)(noisy()).cartoon, before)
    monkeypatch.setattr(pps, "PPSRule", lambda: PPSRule(field=5.0))
    assert rl.UnrolledPPS(3).iteration.step_rule.field == 5
    for stored in (rl.load_model(file), torch.load(tmp_path / "model.pickle", weights_only=False)):
        assert torch.equal(stored(noisy()).cartoon, before)


def test_an_older_file_outlives_the_constants_too(monkeypatch):
    file = Path(__file__).parents[1] / "samples/version3/unrolled-pps.safetensors"
    before = rl.load_model(file)(noisy()).cartoon
    monkeypatch.setattr(pps, "PPSRule", lambda: PPSRule(field=5.0))
    assert torch.equal(rl.load_model(file)(noisy()).cartoon, before)


def test_a_layer_with_given_weights_loads_the_core_alone():
    program = (
        "import sys, torch, rlrp_torch as rl\n"
        "layer = rl.PPSLayer(0.05, 0.4, 0.1)\n"
        "layer(layer.start(torch.rand(8, 8)))\n"
        "rl.UnrolledPPS(2, tau=0.05, mu=0.4, c=0.1)(torch.rand(8, 8))\n"
        "print(*(name for name in sys.modules if name.startswith('rlrp_torch.')))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    folders = {name.split(".")[1] for name in loaded if name != "rlrp_torch._stored"}
    assert folders == {"_support", "operators", "terms", "solvers"}
