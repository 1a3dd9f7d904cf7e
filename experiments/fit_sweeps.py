"""Fit the powers of solvers/sweep_rules.py, by gradient descent through the iterations themselves.

The cases are crops of photographs, clean and noisy, under weights that leave a high rank.
"""

import argparse
import math
import random
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import rlrp_torch as rl
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.operators.kernels import named_kernel
from rlrp_torch.operators.statistics import contrast
from rlrp_torch.solvers.iterations.admm import ADMMIteration
from rlrp_torch.solvers.iterations.pdhg import PDHGIteration
from rlrp_torch.solvers.iterations.pps import PPSIteration
from rlrp_torch.solvers.problem import Problem, Terms
from rlrp_torch.solvers.start import starting_guess

SOLVERS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "PPS": (PPSIteration, ("none",)),
    "ADMM": (ADMMIteration, ("none", "none", "mask", "blur")),
    "PDHG": (PDHGIteration, ("none", "mask", "blur")),
}
_NOISES = (0.1, 0, 0.03, 0, 0.1)
_SCORED = (5, 9)  # The iterations after which the error counts.


class Case(NamedTuple):
    problem: Problem
    guess: Tensor
    optimum: Tensor
    cartoon: Tensor


def make_case(photograph: Tensor, side: int, kind: str, noise: float, dice: random.Random) -> Case:
    def between(low: float, high: float) -> float:
        return math.exp(dice.uniform(math.log(low), math.log(high)))

    grey = avg_pool2d(photograph.mean(0)[None, None], dice.choice((1, 2)))
    top, left = (dice.randint(0, length - side) for length in grey.shape[-2:])
    operator: Operator = Identity()
    if kind == "mask":
        operator = rl.Mask.random((side, side), dice.uniform(0.5, 0.9))
    elif kind == "blur":
        operator, noise = rl.Blur(named_kernel(f"gaussian:{between(0.7, 1.5)}")), noise / 3
    observed = operator.A(grey[..., top : top + side, left : left + side])
    if noise:
        observed = rl.add_noise(observed, "student-t", noise, clip=True)
        observed = operator.A(observed) if kind == "mask" else observed
    tau = noise * between(0.1, 0.6) if noise else between(3e-4, 5e-3)
    c = tau * (between(0.5, 3) if noise else between(5, 100))
    weights = tau, tau / between(1.5, 4.5) * 2 * side**0.5, c
    terms, unit = Terms.named(), contrast(observed, operator)
    guess = starting_guess(observed, operator, terms.loss, unit)
    problem = Problem.of(observed, operator, terms, weights, like=guess, contrast=unit)
    best = rl.ADMM(*weights, sweeps=1, tol=0, max_iter=400)(observed, operator)
    return Case(problem, guess, problem.objective(best.cartoon, best.texture), best.cartoon)


def error(iteration: Any, case: Case) -> Tensor:
    """The logarithms of the objective's excess and of the cartoon's error."""
    state = iteration.start(case.problem, case.guess)
    steps, total = iteration.steps(case.problem, case.guess), torch.zeros(())
    for count in range(1, max(_SCORED) + 1):
        state = iteration(state, case.problem, steps)
        if count in _SCORED:
            excess = case.problem.objective(state.cartoon, state.texture) / case.optimum - 1
            distance = (state.cartoon - case.cartoon).var().clamp_min(1e-10)
            total = total + excess.clamp_min(1e-5).log().sum() + 0.4 * distance.log()
    return total / len(_SCORED)


def fit(kind: Any, cases: list[Case], steps: int, dice: random.Random) -> Tensor:
    powers = torch.zeros(4, 5, requires_grad=True)
    iteration = kind(sweeps=None)
    sweep_rule = iteration.sweep_rule._replace(powers=powers)
    iteration.constants.value = iteration.step_rule, sweep_rule, iteration.probes
    optimiser = torch.optim.Adam([powers], lr=0.1, betas=(0.8, 0.97))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        errors = torch.stack([error(iteration, case) for case in dice.sample(cases, 2)])
        (errors.mean() + 0.05 * powers[:, 1:].square().sum()).backward()
        torch.nn.utils.clip_grad_norm_(powers, 2)
        optimiser.step()
        schedule.step()
    return powers.detach()


def main(argv: list[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--photographs", type=Path, default=Path("data/free/photographs"))
    flags.add_argument("--only", nargs="+", choices=SOLVERS, default=SOLVERS)
    flags.add_argument("--cases", type=int, default=32)
    flags.add_argument("--steps", type=int, default=120)
    options = flags.parse_args(argv)
    photographs = [rl.read_image(file) for file in sorted(options.photographs.glob("*.png"))]
    for name in options.only:
        (kind, operators), dice = SOLVERS[name], random.Random(0)
        torch.manual_seed(0)
        cases = [
            make_case(dice.choice(photographs), 128, operators[n % len(operators)], noise, dice)
            for n, noise in zip(range(options.cases), _NOISES * options.cases, strict=False)
        ]
        rows = fit(kind, cases, options.steps, dice).tolist()
        print(name, tuple(tuple(round(power, 2) for power in row) for row in rows), flush=True)


if __name__ == "__main__":
    main()
