"""What the first release stored, and what it computed from given weights, stays as it was."""

import pytest
import safetensors.torch
import torch
from released import FOLDER, GIVEN, OUTPUTS, STORED, outputs

import rlrp_torch as rl

GOLDEN = safetensors.torch.load_file(OUTPUTS)


def assert_golden(method, name, cases):
    for case in cases:
        expected = GOLDEN[f"{name}/{case}"]
        torch.testing.assert_close(outputs(method, case), expected, atol=2e-6, rtol=1e-5, msg=case)


@pytest.mark.parametrize("name", STORED)
def test_a_model_file_gives_what_it_gave_also_when_saved_again(name, tmp_path):
    model = rl.load_model(FOLDER / f"{name}.safetensors")
    assert_golden(model, name, STORED[name])
    rl.save_model(model, tmp_path / "again.safetensors")
    assert_golden(rl.load_model(tmp_path / "again.safetensors"), name, STORED[name][:1])


@pytest.mark.parametrize("name", GIVEN)
def test_given_weights_give_what_they_gave(name):
    build, cases = GIVEN[name]
    assert_golden(build(), name, cases)


def test_stored_parameters_give_what_they_gave_in_a_method_built_today():
    file, cases = FOLDER / "unrolled-pps.safetensors", STORED["unrolled-pps"]
    assert_golden(rl.load_model(file, into=rl.UnrolledPPS(3)), "unrolled-pps", cases)
    plain = rl.UnrolledPPS(3)
    plain.load_state_dict(safetensors.torch.load_file(file))
    assert_golden(plain, "unrolled-pps", cases)


def test_pickled_modules_give_what_they_gave():
    for name, module in torch.load(FOLDER / "modules.pickle", weights_only=False).items():
        assert_golden(module, name, STORED[name])


def test_the_shipped_baseline_of_version_1_gives_what_it_gave():
    assert_golden(rl.baselines.get("GAT"), "GAT", ["bordered"])
