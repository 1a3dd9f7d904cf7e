"""The last part of `fit_weights`: a few constants are searched with whole solves."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import cycle
from pathlib import Path
from statistics import fmean, median

import rlrp_torch as rl
from experiments import datasets
from experiments.fitting_cases import Case, Cases, score
from rlrp_torch.auto.constants import Constants, OutlineConstants
from rlrp_torch.metrics import part_psnr

# A change that gains less, in dB, is more likely to fit these few images than the next ones.
_LEAST_GAIN = 0.05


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
    drawn = (cases.draw(2**31 + number, "outlines") for number in range(count))
    chosen = [replace(case, options={"edges": True}) for case in drawn]

    def score_of(outlines: OutlineConstants) -> float:
        return mean_score(chosen, replace(start, outlines=outlines))

    return replace(start, outlines=search(score_of, start.outlines, 1.3))


def search_powers(
    score_of: Callable[[Constants], float],
    start: Constants,
    moves: Sequence[Mapping[str, float]],
    least_gain: float = _LEAST_GAIN,
) -> Constants:
    """Repeat each move, forwards or backwards, while the score rises. Keys read "weight.term"."""
    best, highest = start, score_of(start)
    for move in moves:
        for sign in (1, -1):
            while True:
                trial = best
                for key, step in move.items():
                    name, term = key.split(".")
                    powers = getattr(trial, name)
                    moved = powers | {term: round(powers[term] + sign * step, 3)}
                    trial = replace(trial, **{name: moved})
                if not (found := score_of(trial)) > highest + least_gain:
                    break
                best, highest = trial, found
        print(f"{move}: {highest:.2f} dB", flush=True)
    return best


def solved(cases: Sequence[Case], constants: Constants) -> Iterator[tuple[Case, rl.Decomposition]]:
    for case in cases:
        method = rl.Automatic(**case.options)
        method.constants = constants
        yield case, method(case.observed, case.operator)


def mean_score(cases: Sequence[Case], constants: Constants) -> float:
    return fmean(float(score(case, x.restored, x.cartoon)) for case, x in solved(cases, constants))


def fit_clean_split(cases: Cases, start: Constants, count: int) -> Constants:
    """Move a clean image's μ / τ. The mean score is flat in it, since a few easy cases carry it."""
    chosen = [cases.draw(2**30 + number, "clean split") for number in range(count)]

    def score_of(constants: Constants) -> float:
        results = solved(chosen, constants)
        return median(float(part_psnr(case.cartoon, x.cartoon)) for case, x in results)

    return search_powers(score_of, start, [{"least_mu.1": 0.1}])


def fit_light_tails(cases: Cases, start: Constants, count: int) -> Constants:
    """Move τ under Gaussian noise, and leave it as it is under heavy tails."""
    chosen = [cases.draw(2**28 + number, "gaussian") for number in range(count)]
    moves = [{"tau.1": 0.04, "tau.heavy": -0.04}]
    return search_powers(partial(mean_score, chosen), start, moves, 0.02)


def fit_heavy_tails(data: Path | None, cases: Cases, start: Constants) -> Constants:
    """Under the paper's noise μ / τ trades the split against the restoration, which counts more."""
    images = enumerate(datasets.tuning_images(data, 10, 180).values())
    chosen = [Case(datasets.noisy(x, seed=seed)[None], x[None]) for seed, x in images]
    for seed in range(len(chosen)):
        scene = cases.draw(2**29 + seed, "clean split")
        observed = datasets.noisy(scene.clean, seed=seed)
        chosen.append(replace(scene, observed=observed, cartoon_weight=0.3))
    moves = [{"mu.heavy": 0.04}, {"tau.heavy": 0.04}]
    return search_powers(partial(mean_score, chosen), start, moves, 0.005)


def fit_patches(data: Path | None, start: Constants) -> Constants:
    """Move the patch prior's τ, μ and c, alone and along the ridge."""
    clean = [x[None] for x in datasets.tuning_images(data, 6, 96).values()]
    seen = [datasets.noisy(x, seed=seed) for seed, x in enumerate(clean)]
    seen += [rl.add_noise(x, "gaussian", 0.06, seed=0) for x in clean[:2]]
    options = {"prior": "patches", "loss": "cauchy"}
    chosen = [Case(x, truth, options=options) for x, truth in zip(seen, cycle(clean))]
    tau, mu, c = (f"{name}.unbiased" for name in ("tau", "mu", "c"))
    moves = [{tau: 0.3, mu: -0.2}, {mu: 0.12}, {tau: 0.2}, {c: 0.2}, {mu: 0.06}]
    return search_powers(partial(mean_score, chosen), start, moves)
