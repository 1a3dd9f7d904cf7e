"""Fit the constants from which `decompose` chooses its weights, on tuning images alone.

The powers of the weight rule follow the gradient of the score through the solver's iterations.
Those of the patch prior, whose optimum lies along a narrow ridge, and the numbers of `edges` are
then searched with whole solves. All start from the present values.
"""

import argparse
import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

import rlrp_torch as rl
from experiments import datasets
from experiments.fitting_cases import Case, Cases
from rlrp_torch.core.units import Units
from rlrp_torch.solvers.choice import Seen
from rlrp_torch.solvers.constants import FILE, FITTED, Constants, OutlineConstants
from rlrp_torch.solvers.problem import Problem

_CASES_A_STEP, _RATE = 6, 0.015
# A clean image counts as whole from about 50 dB.
_LEAST_ERROR = 1e-5
# Keeps a power that the cases hardly depend on from drifting.
_RIDGE = 0.003
_MOST_ITERATIONS = 40
# A change that gains less, in dB, is more likely to fit these few images than the next ones.
_LEAST_GAIN = 0.05


def score(case: Case, restored: Tensor, cartoon: Tensor) -> Tensor:
    """In decibels."""
    found = -10 * ((restored - case.clean).square().mean() + _LEAST_ERROR).log10()
    if case.cartoon is None:
        return found
    return found - 10 * case.cartoon_weight * (cartoon - case.cartoon).var((2, 3)).mean().log10()


def differentiable_score(case: Case, constants: Constants) -> Tensor:
    """The score after as many iterations as `decompose` takes, with a gradient in the powers."""
    method = rl.Automatic(**case.options)
    observed, operator = case.observed, case.operator
    noise = method.noise_in(observed, operator)
    contrast = method.contrast_in(observed, operator, noise)
    units = Units.of(observed, operator, noise, contrast, alike=True)
    noise, contrast = noise.map(lambda x: x / units.gain), units.contrast(contrast)
    seen = Seen(units.observed, operator, noise, contrast, method.terms, constants)
    method.constants = constants
    plan = method.plan(seen)
    with torch.no_grad():
        start = method.convex_start(seen)
        count = plan.solve(start).iterations.item() if start is None else plan.stopping.max_iter
    guess, weights = plan.guess, (plan.weights.tau, plan.weights.mu, plan.weights.c)
    assert guess is not None
    problem = Problem.of(
        plan.observed, operator, plan.terms, weights, like=guess, clip=plan.clip, contrast=plan.unit
    )
    iteration = plan.solver(1, 1, 1).layer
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


def search(
    score_of: Callable[[OutlineConstants], float], start: OutlineConstants, factor: float
) -> OutlineConstants:
    """Scale each constant up or down by the factor, for as long as the score rises."""
    best, highest = start, score_of(start)
    for name in (field.name for field in fields(start)):
        before = best
        for step in (factor, 1 / factor):
            while True:
                trial = replace(best, **{name: float(f"{getattr(best, name) * step:.2g}")})
                if not (found := score_of(trial)) > highest + _LEAST_GAIN:
                    break
                best, highest = trial, found
            if best is not before:
                break
        print(f"{name} = {getattr(best, name):g}: {highest:.2f} dB", flush=True)
    return best


def fit_outlines(cases: Cases, start: Constants, count: int) -> Constants:
    chosen = [cases.draw(2**31 + number, "outlines") for number in range(count)]

    def score_of(outlines: OutlineConstants) -> float:
        method = rl.Automatic(edges=True)
        method.constants = replace(start, outlines=outlines)
        results = ((case, method(case.observed)) for case in chosen)
        return fmean(float(score(case, x.restored, x.cartoon)) for case, x in results)

    return replace(start, outlines=search(score_of, start.outlines, 1.3))


def fit_patches(data: Path | None, start: Constants) -> Constants:
    """Move the patch prior's τ, μ and c, alone and along the ridge, while the score rises."""
    clean = torch.stack([*datasets.tuning_images(data, 6, 96).values()])
    seen = [datasets.noisy(clean), rl.add_noise(clean[:2], "gaussian", 0.06, seed=0)]

    def score_of(constants: Constants) -> float:
        method = rl.Automatic(prior="patches", loss="cauchy")
        method.constants = constants
        return float(torch.cat([rl.snr(clean[: len(x)], method(x).restored) for x in seen]).mean())

    best, highest = start, score_of(start)
    for move in ({"tau": 0.3, "mu": -0.2}, {"mu": 0.12}, {"tau": 0.2}, {"c": 0.2}, {"mu": 0.06}):
        for sign in (1, -1):
            while True:
                tables: dict[str, Any] = {name: dict(getattr(best, name)) for name in move}
                for name, step in move.items():
                    tables[name]["unbiased"] = round(tables[name]["unbiased"] + sign * step, 3)
                if (
                    not (found := score_of(trial := replace(best, **tables)))
                    > highest + _LEAST_GAIN
                ):
                    break
                best, highest = trial, found
        print(f"patches, {move}: {highest:.2f} dB", flush=True)
    return best


def main(argv: Sequence[str] | None = None) -> Constants:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--data", type=Path, help="see docs/data.md (default: small bundled images)")
    flags.add_argument("--steps", type=int, default=200, help="of the gradient's descent")
    flags.add_argument("--outline-cases", type=int, default=40, help="0 leaves `edges` as it is")
    flags.add_argument(
        "--no-patches", dest="patches", action="store_false", help="skip that search"
    )
    flags.add_argument("--seed", type=int, default=0, help="of the first case")
    flags.add_argument("--output", type=Path, default=FILE, help="the JSON file to write")
    options = flags.parse_args(argv)
    with warnings.catch_warnings(action="ignore"):
        cases = Cases(options.data)
        constants = fit_powers(cases, FITTED, options.steps, options.seed)
        if options.patches:
            constants = fit_patches(options.data, constants)
        if options.outline_cases:
            constants = fit_outlines(cases, constants, options.outline_cases)
    options.output.write_text(json.dumps(asdict(constants), indent=2) + "\n")
    return constants


if __name__ == "__main__":
    main()
