import json
import shutil
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import islice
from pathlib import Path

import pytest
import torch

import rlrp_torch as rl
from experiments import device, gradient_memory, speed
from experiments.benchmark import plain, race, report
from experiments.benchmark.cases import Case
from experiments.benchmark.measure import fresh_cost

CPU = torch.device("cpu")
SAMPLE = Path(__file__).parents[1] / "samples" / "speed-v1.json"
every_model = pytest.mark.parametrize(
    "case",
    [
        Case(task, 12, boundary, colour=True, count=4)
        for task in ("high-rank", "mask", "blur")
        for boundary in ("reflect", "periodic")
    ],
    ids=lambda case: f"{case.task}-{case.boundary}",
)


def textured(case):
    """The case with so small a μ that the SVT has work to do."""
    return replace(case.model(CPU), mu=0.01)


def assert_same_iterate(iterates, ours):
    *_, (cartoon, texture) = islice(iterates, int(ours.iterations[0]))
    assert texture.abs().max() > 1e-3
    torch.testing.assert_close(cartoon, ours.cartoon, atol=1e-4, rtol=0)
    torch.testing.assert_close(texture, ours.texture, atol=1e-4, rtol=0)


@every_model
def test_the_plain_solver_is_the_papers(case):
    model = textured(case)
    kind, steps = rl.PDHG, {"sigma": 0.33, "eta": 0.33}
    if case.task == "high-rank":
        kind, steps = rl.PPS, {"beta": 20 * model.c, "gamma": 1.6}
    options = {"boundary": case.boundary, "start": "paper", "svd": "full", "history": True}
    solver = kind(model.tau, model.mu, model.c, tol=0, max_iter=6, **steps, **options)
    ours = solver(model.observed, model.operator)
    assert_same_iterate(plain.iterates(model), ours)
    value = model.objective(ours.cartoon, ours.texture)
    assert value == pytest.approx(ours.history.objective[-1].sum().item(), rel=1e-4)


@every_model
@pytest.mark.parametrize("package", race.LIBRARIES.values())
def test_each_library_solves_the_same_model(case, package):
    pytest.importorskip(package)
    model, assembly = textured(case), import_module(f"experiments.benchmark.with_{package}")
    assert_same_iterate(assembly.iterates(model, 0.1, 0.9), model.solve(15, sigma=0.1, eta=0.9))


def test_a_rival_is_never_charged_more_iterations_than_it_needs():
    model = Case("mask", 16).model(CPU)
    values = [model.objective(*parts) for parts in islice(plain.iterates(model), 60)]
    needed = next(count for count, value in enumerate(values, 1) if value <= values[-1])
    found = race.run_rival(partial(plain.iterates, model), model, values[-1], wait=torch.inf)
    assert found["arrived"]
    assert 0.9 * needed <= found["iterations"] <= needed
    assert not race.run_rival(partial(plain.iterates, model), model, 0, wait=0)["arrived"]


def test_the_probe_sees_a_known_allocation():
    large, small = (partial(partial, torch.ones, count) for count in (10_000_000, 100_000))
    assert fresh_cost(large, small, CPU).peak_bytes == pytest.approx(40e6, rel=0.1)


def test_a_rerun_keeps_the_other_cases(tmp_path):
    shutil.copy(SAMPLE, tmp_path / "speed-quick.json")
    only = ["low-rank-periodic", "pdhg-periodic", "training", "network"]
    speed.main(["--quick", "--output", str(tmp_path), "--only", *only])
    before, after = report.read(SAMPLE), report.read(tmp_path / "speed-quick.json")
    assert set(after) == {*before, *only}
    assert after["mask"] == before["mask"]
    assert all(f"| {name} |" in (tmp_path / "speed-quick.md").read_text("utf-8") for name in after)


def test_a_rival_that_ran_out_of_time_is_shown_as_a_bound():
    results = report.read(SAMPLE)
    row = results["mask"]["races"][0]
    row["rivals"] = {"plain": {"iterations": 9, "seconds": 12 * row["seconds"], "arrived": False}}
    assert "| more than 12.0 (9) | not installed |" in report.markdown(results)


def test_newer_results_are_refused_and_kept(tmp_path):
    newer = tmp_path / "speed.json"
    newer.write_text(text := json.dumps({"version": report.VERSION + 1}))
    with pytest.raises(ValueError, match="version 2"):
        speed.main(["--output", str(tmp_path)])
    assert newer.read_text() == text


def test_checkpoints_and_implicit_gradients_save_memory(tmp_path):
    gradient_memory.main(["--quick", "--output", str(tmp_path)])
    lines = (tmp_path / "gradient_memory-quick.md").read_text("utf-8").splitlines()
    unrolled, checkpointed, implicit = (float(line.split("|")[4]) for line in lines[-3:])
    assert max(checkpointed, implicit) < unrolled


def test_the_device_report_goes_on_after_a_failure_and_times_what_is_installed(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(device, "rlrp", lambda command, *_: (command == "check", "It was run.\n"))
    monkeypatch.setattr(device, "RACES", {"Holes": device.RACES["40 % missing"]})
    monkeypatch.setattr(race, "find_spec", lambda _: None)
    assert device.main(["--quick", "--output", str(tmp_path)]) == 1
    page = (tmp_path / "device-quick.md").read_text("utf-8")
    assert (page.count("Passed"), page.count("FAILED")) == (2, 2)
    assert "| Holes | 32² grey |" in page and "| not installed | not installed |" in page
