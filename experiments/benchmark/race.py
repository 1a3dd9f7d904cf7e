"""How soon each solver is within 0.1 % of the optimum."""

import math
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from typing import Any

import torch

import rlrp_torch as rl
from experiments.benchmark import plain
from experiments.benchmark.cases import Model
from experiments.benchmark.measure import median_seconds, now
from rlrp_torch.operators import norm_bound

ACCURACY = 1e-3
REFERENCE_ITERATIONS = 500
LIBRARIES = {"PyProximal": "pyproximal", "DeepInverse": "deepinv"}
# An objective costs a full SVD, so it is evaluated only after these iterations.
_LADDER = sorted({round(1.1**rung) for rung in range(17, 90)})
_STEP_FACTOR = 1.5
_PATIENCE, _LEAST_WAIT, _LONGEST_WAIT = 12, 2.5, 8.0


class _Arrived(Exception):
    pass


def race(model: Model) -> dict[str, Any]:
    device = model.observed.device
    reference = model.solve(REFERENCE_ITERATIONS)
    goal = (1 + ACCURACY) * model.objective(reference.cartoon, reference.texture)
    iterations = _iterations_to(goal, model, REFERENCE_ITERATIONS) or REFERENCE_ITERATIONS
    seconds = median_seconds(partial(model.solve, iterations), device, 3)
    installed = {name: package for name, package in LIBRARIES.items() if find_spec(package)}
    sigma, eta = tuned_steps(model, goal) if installed else (0.0, 0.0)
    rivals: dict[str, Callable[[], plain.Iterates]] = {"plain": partial(plain.iterates, model)}
    for name, package in installed.items():
        assembly = import_module(f"experiments.benchmark.with_{package}")
        rivals[name] = partial(assembly.iterates, model, sigma, eta)
    wait = min(max(_PATIENCE * seconds, _LEAST_WAIT), _LONGEST_WAIT)
    spectrum = torch.linalg.svdvals(reference.texture.cpu())
    return {
        "rank": float((spectrum > 1e-3).sum(-1).float().mean()),
        "reference_gap": None if reference.gap is None else float(reference.gap.max()),
        "iterations": iterations,
        "seconds": seconds,
        "rival_eta": eta,
        "rivals": {name: run_rival(start, model, goal, wait) for name, start in rivals.items()},
    }


def run_rival(
    start: Callable[[], plain.Iterates], model: Model, goal: float, wait: float
) -> dict[str, Any]:
    """One pass, with the clock stopped while an objective is evaluated.

    A rival may have arrived anywhere between two rungs of the ladder, and is credited with the
    earliest of those iterations. We are charged for the whole rung.
    """
    device = model.observed.device
    next(start())  # Loads code and plans transforms.
    iterates, done, seconds = start(), 0, 0.0
    for rung in _LADDER:
        began = now(device)
        *_, parts = islice(iterates, rung - done)
        spent = now(device) - began
        if model.objective(*parts) <= goal:
            seconds += spent / (rung - done)
            return {"iterations": done + 1, "seconds": seconds, "arrived": True}
        done, seconds = rung, seconds + spent
        if seconds > wait:
            break
    return {"iterations": done, "seconds": seconds, "arrived": False}


def tuned_steps(model: Model, goal: float) -> tuple[float, float]:
    """The dual and primal step with which Chambolle-Pock is quickest on this very problem.

    The primal step moves by factors of 1.5 until neither neighbour is better, and the dual step
    is as long as convergence allows. Our PDHG with these two steps has the libraries' iterates.
    """
    gain = float(norm_bound(model.operator, model.observed).max()) ** 2
    stacked_norm_squared = 4 + gain + math.hypot(4, gain)

    def steps(eta: float) -> dict[str, float]:
        return {"sigma": 0.99 / (stacked_norm_squared * eta), "eta": eta}

    best = first = 0.03 / model.tau
    fewest = _iterations_to(goal, model, REFERENCE_ITERATIONS, **steps(first)) or math.inf
    for factor in (_STEP_FACTOR, 1 / _STEP_FACTOR):
        while best == first or (best > first) == (factor > 1):
            limit = int(min(fewest - 1, REFERENCE_ITERATIONS))
            found = _iterations_to(goal, model, limit, **steps(factor * best))
            if found is None:
                break
            best, fewest = factor * best, found
    return steps(best)["sigma"], best


def _iterations_to(goal: float, model: Model, limit: int, **steps: float) -> int | None:
    """The first rung at which our solver has reached the goal, if that is within `limit`."""

    def check(iteration: int, parts: rl.Decomposition) -> None:
        if iteration in _LADDER and model.objective(parts.cartoon, parts.texture) <= goal:
            raise _Arrived(iteration)

    try:
        model.solve(limit, check, **steps)
    except _Arrived as arrival:
        return arrival.args[0]
    return None
