"""Fit the constants from which `decompose` chooses its weights, on tuning images alone.

The powers of the weight rule follow the gradient of the score through the solver's iterations.
`weight_searches` then moves a few with whole solves. All start from the present values.
"""

import argparse
import json
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

import rlrp_torch as rl
from experiments import weight_searches as searches
from experiments.fitting_cases import Case, Cases, score
from rlrp_torch.auto.automatic import iteration_for
from rlrp_torch.auto.constants import FILE, FITTED, Constants
from rlrp_torch.auto.weight_rules import Seen
from rlrp_torch.noise.units import Units

_CASES_A_STEP, _RATE = 8, 0.01
# Keeps a power that the cases hardly depend on from drifting.
_RIDGE = 0.003
_MOST_ITERATIONS = 40


def differentiable_score(case: Case, constants: Constants) -> Tensor:
    """The score after as many iterations as `decompose` takes, with a gradient in the powers."""
    method = rl.Automatic(**case.options)
    observed, operator = case.observed, case.operator
    noise = method.noise_in(observed, operator)
    contrast = method.contrast_in(observed, operator, noise)
    units = Units.of(observed, operator, noise, contrast, alike=True)
    noise, contrast = noise.map(lambda x: x / units.gain), units.contrast(contrast)
    seen, method.constants = Seen(units.observed, operator, noise, contrast), constants
    problem, guess = method.pose(seen)
    with torch.no_grad():
        start = method.rough_start(seen)
        count = method.stopping.max_iter if start else method(observed, operator).iterations.item()
    iteration = iteration_for(problem)
    steps, state = iteration.steps(problem, guess), iteration.start(problem, guess)
    if start is not None:
        state = iteration.resume(problem, start.cartoon, start.texture)
    for _ in range(min(int(count), _MOST_ITERATIONS)):
        state = iteration(state, problem, steps)
    parts = units.own(rl.Decomposition.of(state.cartoon, state.texture))
    return score(case, parts.restored, parts.cartoon)


def fit_powers(cases: Cases, start: Constants, steps: int, seed: int = 0) -> Constants:
    tables = {name: table for name, table in vars(start).items() if name != "outlines"}
    powers: dict[str, Any] = {
        name: {term: torch.tensor(float(x), requires_grad=True) for term, x in table.items()}
        for name, table in tables.items()
    }
    flat = [(x, tables[name][term]) for name in powers for term, x in powers[name].items()]
    parameters = [x for x, _ in flat]
    optimiser, scores = torch.optim.Adam(parameters, betas=(0.85, 0.99)), []
    for step in range(steps):
        total = _RIDGE * torch.stack([x.detach() - first for x, first in flat])
        for number in range(_CASES_A_STEP):
            case = cases.draw(seed + step * _CASES_A_STEP + number)
            found = differentiable_score(case, replace(start, **powers))
            slopes = torch.stack(torch.autograd.grad(found, parameters, materialize_grads=True))
            # One case in which the estimate is far off must not steer the fit.
            slopes = (slopes * (8 / slopes.norm()).clamp_max(1)).nan_to_num(0, 0, 0)
            total = total - slopes / _CASES_A_STEP
            scores.append(found.item())
        for parameter, gradient in zip(parameters, total, strict=True):
            parameter.grad = gradient
        optimiser.param_groups[0]["lr"] = _RATE * min(2 * (1 - step / steps), 1)
        optimiser.step()
        if (step + 1) % 25 == 0:
            print(f"step {step + 1}: {fmean(scores[-25 * _CASES_A_STEP :]):.2f} dB", flush=True)
    fitted: dict[str, Any] = {
        name: {term: round(x.item(), 3) for term, x in table.items()}
        for name, table in powers.items()
    }
    return replace(start, **fitted)


def main(argv: Sequence[str] | None = None) -> Constants:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--data", type=Path, help="see docs/data.md (default: small bundled images)")
    flags.add_argument("--steps", type=int, default=200, help="of the gradient's descent")
    flags.add_argument("--outline-cases", type=int, default=40, help="0 leaves `edges` as it is")
    flags.add_argument("--split-cases", type=int, default=60, help="0 skips the clean split")
    for search_name in ("patches", "tails"):
        flags.add_argument(
            f"--no-{search_name}", dest=search_name, action="store_false", help="skip that search"
        )
    flags.add_argument("--seed", type=int, default=0, help="of the first case")
    flags.add_argument("--output", type=Path, default=FILE, help="the JSON file to write")
    options = flags.parse_args(argv)
    with warnings.catch_warnings(action="ignore"):
        cases = Cases(options.data)
        constants = fit_powers(cases, FITTED, options.steps, options.seed)
        if options.split_cases:
            constants = searches.fit_clean_split(cases, constants, options.split_cases)
        if options.tails:
            constants = searches.fit_light_tails(cases, constants, 40 if options.data else 2)
            constants = searches.fit_heavy_tails(options.data, cases, constants)
        if options.patches:
            constants = searches.fit_patches(options.data, constants)
        if options.outline_cases:
            constants = searches.fit_outlines(cases, constants, options.outline_cases)
    options.output.write_text(json.dumps(asdict(constants), indent=2) + "\n")
    return constants


if __name__ == "__main__":
    main()
