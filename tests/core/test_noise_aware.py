"""Which rule a method estimates the noise by."""

import subprocess
import sys

import pytest
import torch
from examples import noisy
from torch import nn

import rlrp_torch as rl
from rlrp_torch.noise.rules import NEWEST


@pytest.mark.parametrize("make", [lambda: rl.UnrolledPPS(2), lambda: rl.baselines.get("TV")])
@pytest.mark.parametrize("keys", [["head.bias"], ["head.bias", "solver.log_tau"]], ids=str)
def test_a_partial_load_never_changes_the_rule(make, keys):
    parent = nn.ModuleDict({"head": nn.Linear(1, 2), "solver": make()})
    before = parent.solver(noisy()).cartoon
    for module in (parent, parent.solver):
        module.load_state_dict(dict.fromkeys(keys, torch.zeros(2)), strict=False)
    assert parent.solver.noise_rule == NEWEST
    assert torch.equal(parent.solver(noisy()).cartoon, before)


def test_the_rule_of_a_later_release_is_refused():
    method = rl.UnrolledPPS(2)
    with pytest.raises(ValueError, match="upgrade"):
        method.load_state_dict(method.state_dict() | {"_extra_state": torch.tensor(NEWEST + 1)})


def test_the_estimator_does_not_keep_the_mode_of_its_first_call():
    program = (
        "import torch, rlrp_torch as rl\n"
        "image, state = torch.rand(16, 16), torch.get_rng_state()\n"
        "with torch.inference_mode(): rl.estimate_noise(image)\n"
        "assert torch.equal(state, torch.get_rng_state())\n"
        "rl.estimate_noise(image.requires_grad_()).tails.sum().backward()\n"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
