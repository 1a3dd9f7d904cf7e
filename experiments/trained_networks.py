"""Scalar unrolled networks against the classical solvers that they unroll.

Each task's network comes from `rlrp train -c experiments/configs/TASK.yaml -o RUNS/TASK`, and
with `-c experiments/configs/admm.yaml` added, from `RUNS/TASK-admm`. The classical weights are
tuned on held-out training images, once for the network's number of iterations (with the steps) and
once for the converged solver. All are scored on the restoration suite's crops.
"""

import argparse
import csv
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

import rlrp_torch as rl
from experiments import datasets
from rlrp_torch._support.atomic import atomic_path
from rlrp_torch.operators import Operator
from rlrp_torch.simulation.degradation import Degradation

# The paper's noise for each operator.
TASKS = {
    "denoising": Degradation.parse("student-t:0.1"),
    "sampling": Degradation.parse("student-t:0.1,keep=0.4"),
    "blur": Degradation.parse("student-t:0.01,blur=mean:4"),
}
ROWS = ("equal", "converged", "network", "admm")
COLUMNS = ("task", "row", "held_out_snr", "suite_snr", "iterations", "tuned")
Method = Callable[[Tensor, Operator], rl.Decomposition]


class Cases(NamedTuple):
    clean: Tensor
    observed: Tensor
    operator: Operator


def cases(task: str, images: dict[str, Tensor]) -> Cases:
    clean = torch.stack(list(images.values()))
    observed, operator = TASKS[task](clean, 0)
    if task == "denoising":  # The suite fixes this noise itself.
        observed = torch.stack([datasets.noisy(one, seed=seed) for seed, one in enumerate(clean)])
    return Cases(clean, observed, operator)


@torch.no_grad()
def score(method: Method, given: Cases) -> tuple[float, float]:
    """Mean SNR and mean iterations."""
    parts = method(given.observed, given.operator)
    snr = rl.snr(given.clean, parts.restored).mean().item()
    return snr, parts.iterations.float().mean().item()


def classical(
    task: str, tuned: dict[str, float], layers: int | None, observed: Tensor, operator: Operator
) -> rl.Decomposition:
    """`layers` iterations, or all that are needed. `tuned` gives μ in units of √H + √W."""
    options: dict = tuned | {"mu": tuned["mu"] * sum(map(math.sqrt, observed.shape[-2:]))}
    if layers is not None:
        options |= {"tol": 0, "max_iter": layers}
    return (rl.PPS if task == "denoising" else rl.PDHG)(**options)(observed, operator)


def tune(task: str, layers: int | None, held_out: Cases, trials: int) -> dict[str, float]:
    """Nelder-Mead in the logarithms. For few iterations it tries free steps as well."""

    def search(start: dict[str, float]) -> tuple[float, dict[str, float]]:
        def named(logarithms: np.ndarray) -> dict[str, float]:
            values = (float(f"{value:.3g}") for value in np.exp(logarithms))
            return dict(zip(start, values, strict=True))

        def loss(logarithms: np.ndarray) -> float:
            return -score(partial(classical, task, named(logarithms), layers), held_out)[0]

        origin = np.log(list(start.values()))
        simplex = np.vstack([origin, origin - 0.5 * np.eye(len(origin))])
        options = {"initial_simplex": simplex, "maxfev": trials, "fatol": 2e-3, "xatol": math.inf}
        found = minimize(loss, origin, method="Nelder-Mead", options=options)
        return found.fun, named(found.x)

    noise = float(np.mean(TASKS[task].scale))
    strength = 0.1 if task == "blur" else 1.0
    best = search({"tau": 0.55 * strength * noise, "mu": 0.7 * strength * noise, "c": noise})
    if layers is not None:
        step = {"beta": 20 * noise} if task == "denoising" else {"sigma": 3 * noise}
        best = min(best, search(best[1] | step), key=lambda result: result[0])
    return best[1]


def measure(task: str, row: str, options: argparse.Namespace) -> dict[str, object]:
    held_out = cases(task, datasets.tuning_images(options.data, count=10))
    suite = cases(task, datasets.restoration_images(options.data))
    method: Method
    tuned: dict[str, float] = {}
    layers = None
    if row != "converged":
        run = f"{task}-admm" if row == "admm" else task
        network = rl.load_model(options.runs / run / "model.safetensors")
        method, layers = network, round(score(network, held_out)[1])
    if row in ("equal", "converged"):
        tuned = tune(task, layers, held_out, options.trials)
        method = partial(classical, task, tuned, layers)
    snr, iterations = score(method, suite)
    words = " ".join(f"{name}={value}" for name, value in tuned.items())
    scores = f"{score(method, held_out)[0]:.2f}", f"{snr:.2f}", round(iterations)
    return dict(zip(COLUMNS, (task, row, *scores, words), strict=True))


def record(path: Path, result: dict[str, object]) -> None:
    """Put one row into the table, and keep the others."""
    earlier = list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []
    rows = {(row["task"], row["row"]): row for row in [*earlier, result]}
    with atomic_path(path, overwrite=True) as temporary, temporary.open("w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows[task, row] for task in TASKS for row in ROWS if (task, row) in rows)


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    add = flags.add_argument
    add("--data", type=Path, metavar="DIR", help="see docs/data.md (default: bundled images)")
    add("--runs", type=Path, default=Path("runs"), metavar="DIR", help="holds a run for each task")
    add("--output", type=Path, default=Path("runs/trained_networks.csv"), metavar="FILE")
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--rows", nargs="+", choices=ROWS, default=ROWS)
    add("--trials", type=int, default=80, help="the most that one search may try")
    options = flags.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rl.ConvergenceWarning)  # The table gives the iterations.
        for task in options.tasks:
            for row in options.rows:
                if (task, row) == ("denoising", "admm"):  # It has no operator for ADMM to invert.
                    continue
                result = measure(task, row, options)
                print(*result.values(), flush=True)
                record(options.output, result)


if __name__ == "__main__":
    main()
