"""What each release stored, and what it computed from given weights, stays as it was."""

import importlib
import pickle
import shutil
from functools import cache
from types import SimpleNamespace

import fourth_release as fourth
import pytest
import released as first
import safetensors.torch
import second_release as second
import third_release as third
import third_release_measurements as measurements
import torch

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.comparison.config import read_config
from rlrp_torch.operators.least_squares import fitted_guess

UNDOCUMENTED = ("rlrp_torch.solvers", "rlrp_torch.unrolled")
# The release's own result moves by 0.006 here if τ moves by 1e-15: a subspace's start is rounding.
# For the same reason, the number of threads moves the second by 3e-5.
UNSETTLED = {("implicit-pdhg", "holes"): 0.006, ("PDHG, paper", "holes"): 1e-4}
RELEASES = {1: first, 2: second, 3: third, 4: fourth}


@cache
def golden(version):
    return safetensors.torch.load_file(RELEASES[version].OUTPUTS)


def entries(table):
    return [(v, name) for v, release in RELEASES.items() for name in getattr(release, table)]


def assert_golden(version, method, name, cases, measure=None):
    for case in cases:
        torch.testing.assert_close(
            (measure or RELEASES[version].outputs)(method, case),
            golden(version)[f"{name}/{case}"],
            atol=UNSETTLED.get((name, case), 2e-6),
            rtol=1e-5,
            msg=lambda problem, case=case: f"{name}/{case}: {problem}",
        )


@pytest.mark.parametrize(("version", "name"), entries("STORED"))
def test_a_model_file_gives_what_it_gave_also_when_saved_again(version, name, tmp_path):
    release = RELEASES[version]
    model, cases = rl.load_model(release.FOLDER / f"{name}.safetensors"), release.STORED[name]
    assert_golden(version, model, name, cases)
    rl.save_model(model, tmp_path / "again.safetensors")
    assert_golden(version, rl.load_model(tmp_path / "again.safetensors"), name, cases[:1])


@pytest.mark.parametrize(("version", "name"), entries("GIVEN"))
def test_given_weights_give_what_they_gave(version, name):
    build, cases = RELEASES[version].GIVEN[name]
    assert_golden(version, build(), name, cases)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_parameters_give_what_they_gave_in_a_method_built_today(version):
    release, name = RELEASES[version], "unrolled-pps"
    file, cases = release.FOLDER / f"{name}.safetensors", release.STORED[name]
    assert_golden(version, rl.load_model(file, into=rl.UnrolledPPS(3)), name, cases)
    plain, bare = rl.UnrolledPPS(3), file.with_suffix(".state")
    plain.load_state_dict(torch.load(bare) if version > 1 else safetensors.torch.load_file(file))
    assert_golden(version, plain, name, cases)


def test_each_state_dict_of_version_3_gives_what_it_gave_in_a_method_built_today():
    states = torch.load(third.FOLDER / "modules.state")
    for name, model in third.models().items():
        model.load_state_dict(states[name])
        assert_golden(3, model.eval(), name, third.STORED[name][:3])


def assert_reads_measurements_as_pictures(method, name):
    expected = safetensors.torch.load_file(measurements.OUTPUTS)
    for case in measurements.OPERATORS:
        found = measurements.outputs(method, case)
        torch.testing.assert_close(found, expected[f"{name}/{case}"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", measurements.FILES)
def test_an_older_file_gives_what_it_gave_for_measurements_also_when_saved_again(name, tmp_path):
    model = rl.load_model(measurements.FILES[name])
    assert_reads_measurements_as_pictures(model, name)
    rl.save_model(model, tmp_path / "again.safetensors")
    assert_reads_measurements_as_pictures(rl.load_model(tmp_path / "again.safetensors"), name)


def test_an_older_pickle_or_state_dict_gives_what_it_gave_for_measurements():
    name = "unrolled-pdhg"
    loaded = third.models()[name]
    loaded.load_state_dict(torch.load(third.FOLDER / "modules.state")[name])
    pickled = torch.load(third.FOLDER / "modules.pickle", weights_only=False)[name]
    for model in (loaded, pickled, pickle.loads(pickle.dumps(pickled))):
        assert_reads_measurements_as_pictures(model, name)


@pytest.mark.parametrize("case", measurements.OPERATORS)
def test_only_a_new_model_starts_measurements_from_a_fit(case, tmp_path):
    observed, operator = measurements.observed(case), measurements.OPERATORS[case]
    fit = fitted_guess(operator, observed)
    rl.save_model(rl.UnrolledPDHG(1, **second.WEIGHTS), new := tmp_path / "new.safetensors")
    for file in (new, measurements.FILES["unrolled-pdhg"]):
        start = rl.load_model(file).start(observed, operator).restored
        assert torch.allclose(start, fit, atol=1e-4) == (file == new)


@pytest.mark.parametrize("version", [3, 4])
def test_a_checkpoint_gives_what_it_gave_and_resumes_by_its_config(version, tmp_path):
    release = RELEASES[version]
    assert_golden(version, rl.load_model(release.CHECKPOINT), "checkpoint", ["mask"])
    last = shutil.copy(release.CHECKPOINT, tmp_path)
    command = ["train", f"--config={release.CONFIG}", "-o", str(tmp_path), "--trainer.max_steps=6"]
    assert main(command) == 0
    assert torch.load(last)["global_step"] == 6


def test_each_layer_gets_its_own_row_of_an_older_checkpoints_moments():
    file = first.FOLDER.parent / "checkpoint-v2.ckpt"
    old, new, network = torch.load(file), torch.load(file), rl.load_model(file)
    rl.training.TrainingModule(network).on_load_checkpoint(new)
    (before,), (after,) = old["optimizer_states"], new["optimizer_states"]
    kinds = [key.removeprefix("method.") for key in old["state_dict"]]
    for number, (name, _) in enumerate(network.named_parameters()):
        layer, kind = name.split(".")
        expected = before["state"][kinds.index(kind)]["exp_avg_sq"][int(layer)]
        assert torch.equal(after["state"][number]["exp_avg_sq"], expected)
    assert len(after["state"]) == len(network) * len(before["state"])


@pytest.mark.parametrize("version", RELEASES)
def test_pickled_modules_give_what_they_gave(version):
    release = RELEASES[version]
    for name, module in torch.load(release.FOLDER / "modules.pickle", weights_only=False).items():
        assert_golden(version, module, name, release.STORED[name][:9])


def test_the_shipped_baseline_of_version_1_gives_what_it_gave():
    assert_golden(1, rl.baselines.get("GAT"), "GAT", ["bordered"])


def test_a_model_of_version_2_sees_the_noise_that_it_saw():
    model = rl.load_model(second.FOLDER / "solver.safetensors")
    assert_golden(2, model, "noise", second.EVERY_IMAGE, second.beliefs)


def test_the_public_names_of_version_2_take_the_arguments_that_they_took():
    for line in (second.FOLDER / "names.txt").read_text().splitlines():
        module, name, *former = line.split()
        if module in UNDOCUMENTED or name in ("pretrained", "LearnedSolver", "Specialists"):
            continue  # The changelog has their upgrade steps.
        today = second.arguments_of(getattr(importlib.import_module(module), name))
        positional = [argument for argument in former if not argument.endswith("=")]
        assert today[: len(positional)] == positional, line
        assert {each.rstrip("=") for each in former} <= {each.rstrip("=") for each in today}, line


def test_a_stored_config_may_name_the_shipped_network_as_the_first_release_did(tmp_path):
    (file := tmp_path / "old.yaml").write_text("methods: [TV, {method: pretrained-quick}]")
    assert read_config(file)["methods"] == ["TV", {"method": "pretrained"}]


def test_a_pickled_subclass_of_a_stack_keeps_its_class_and_its_outputs():
    class Mine(rl.UnrolledPPS):
        pass

    class Renaming(pickle.Unpickler):
        def find_class(self, module, name):
            return Mine if name == "UnrolledPPS" else super().find_class(module, name)

    renaming = SimpleNamespace(Unpickler=Renaming, __name__="renaming")
    modules = torch.load(
        third.FOLDER / "modules.pickle", weights_only=False, pickle_module=renaming
    )
    assert type(modules["unrolled-pps"]) is Mine
    assert_golden(3, modules["unrolled-pps"], "unrolled-pps", ["small"])
    modules["unrolled-pps"].load_state_dict(modules["unrolled-pps"].state_dict())
