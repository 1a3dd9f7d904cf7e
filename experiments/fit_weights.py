"""Fit the constants from which `decompose` chooses its weights, on tuning images alone.

It starts from the present values, and prints new ones for rlrp_torch/solvers/constants.py.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch

import rlrp_torch as rl
from experiments import fitting_cases as cases
from rlrp_torch.solvers.constants import FITTED, Constants


class Group(NamedTuple):
    """Patterns for the names of some constants, and the cases that depend on them."""

    patterns: tuple[str, ...]
    cases: Callable[[Path | None], list[cases.Case]]


GROUPS = {
    "heavy": Group(("heavy_*", "impulse_*", "pilot_*"), cases.heavy_tails),
    "light": Group(
        ("light_*", "peak_*", "prominence_*", "grain_*", "heavy_grain_*"), cases.light_tails
    ),
    "split": Group(("clean_*", "noisy_*", "least_*"), cases.clean_split),
    "local": Group(("unbiased_*", "redescending_*"), cases.local_prior),
    "operators": Group(("operator_*", "passed_*"), cases.operators),
    "edges": Group(("first_*", "flat_*", "steep_*", "outline_*", "lost_*"), cases.edges),
}
# A change that gains less, in dB, is more likely to fit these few images than the next ones.
_LEAST_GAIN = 0.01


def names_in(group: Group) -> list[str]:
    names = (field.name for field in fields(Constants))
    return [name for name in names if any(fnmatchcase(name, each) for each in group.patterns)]


def mean_score(chosen: Sequence[cases.Case], constants: Constants) -> float:
    return fmean(case.score(constants) for case in chosen)


def fit(
    score: Callable[[Constants], float],
    start: Constants,
    names: Sequence[str],
    factors: Sequence[float],
) -> Constants:
    """For each factor, scale each constant up or down by it for as long as the score rises."""
    best, highest = start, score(start)
    for factor in factors:
        for name in names:
            before = best
            for step in (factor, 1 / factor):
                while True:
                    trial = replace(best, **{name: float(f"{getattr(best, name) * step:.2g}")})
                    if not (found := score(trial)) > highest + _LEAST_GAIN:
                        break
                    best, highest = trial, found
                if best is not before:
                    break
            print(f"{name} = {getattr(best, name):g}: {highest:.2f} dB", flush=True)
    return best


def main(argv: Sequence[str] | None = None) -> Constants:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("groups", nargs="+", choices=list(GROUPS), help="the constants to fit")
    flags.add_argument("--data", type=Path, help="see docs/data.md (default: small bundled images)")
    flags.add_argument("--factors", type=float, nargs="+", default=[1.3, 1.1], help="of the steps")
    options, constants = flags.parse_args(argv), FITTED
    for group in map(GROUPS.__getitem__, options.groups):
        chosen = group.cases(options.data)
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", rl.ConvergenceWarning)
            constants = fit(
                partial(mean_score, chosen),
                constants,
                names_in(group),
                options.factors,
            )
    for name, value in vars(constants).items():
        if value != getattr(FITTED, name):
            print(f"    {name}: float = {value:g}")
    return constants


if __name__ == "__main__":
    main()
