"""Both solvers against the O(1/N) bounds of the paper's two theorems."""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.paper import arguments
from experiments.paper.images import figure_images
from rlrp_torch.comparison.plots import figure_bytes
from rlrp_torch.comparison.report import replace_file
from rlrp_torch.operators import gradient
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.solvers.iterations.base import Iteration
from rlrp_torch.solvers.iterations.pdhg import PDHGIteration, PDHGState
from rlrp_torch.solvers.iterations.pps import PPSIteration, PPSState
from rlrp_torch.solvers.problem import Problem, Terms

WEIGHTS = (0.1, 1.0, 0.1)
BETA, GAMMA, R, S = 2.0, 1.3, 1.0, 2.01
SIGMA = ETA = 0.33
# The solution in each bound is the solver's own iterate after this many times more iterations.
LONGER = 10


def pps_curves(clean: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Theorem 1(b): ‖ζᴺ − ζ̃ᴺ‖²_Q and ‖ζ⁰ − ζ*‖²_Q / (γ(2 − γ)(N + 1)), for N = 1 to count."""
    states = _iterates(
        PPSIteration(beta=BETA, gamma=GAMMA, r=R, s=S), _problem(clean, "student-t:0.1")
    )
    early = list(islice(states, count + 2))
    solution = next(islice(states, LONGER * count, None))
    # The relaxation moves ζ by γ times the way to ζ̃.
    residuals = [_q_norm_squared(now, after) / GAMMA**2 for now, after in pairwise(early[1:])]
    bound = _q_norm_squared(early[0], solution) / (GAMMA * (2 - GAMMA))
    return torch.stack(residuals), bound / torch.arange(2, count + 2)


def pdhg_curves(clean: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Theorem 2(c): the gap of the mean iterates and D / N, with a saddle point as the set."""
    problem = _problem(clean, "student-t:0.1,keep=0.4")
    states = _iterates(PDHGIteration(sigma=SIGMA, eta=ETA), problem)
    start, *early = map(_variables, islice(states, count + 1))
    saddle = _variables(next(islice(states, LONGER * count, None)))
    numbers = torch.arange(1, count + 1)
    sums = [torch.stack(history).cumsum(0) for history in zip(*early, strict=True)]
    gaps = []
    for n in numbers:
        u, v, p, q = (total[n - 1] / n for total in sums)
        gaps.append(
            _lagrangian(problem, u, v, *saddle[2:]) - _lagrangian(problem, *saddle[:2], p, q)
        )
    u, v, p, q = ((a - b).square().sum() for a, b in zip(saddle, start, strict=True))
    return torch.stack(gaps), ((u + v) / (2 * ETA) + (p + q) / (2 * SIGMA)) / numbers


def _problem(clean: Tensor, recipe: str) -> Problem:
    observed, operator = Degradation.parse(recipe)(clean[None].double(), 0)
    terms = Terms.named(boundary="periodic", svd="full")
    return Problem.of(observed, operator, terms, WEIGHTS, like=observed)


def _iterates(layer: Iteration[Any, Any], problem: Problem) -> Iterator[Any]:
    state = layer.start(problem, problem.observed, paper=True)
    steps = layer.steps(problem, problem.observed)
    while True:
        yield state
        state = layer(state, problem, steps)


def _q_norm_squared(one: PPSState, other: PPSState) -> Tensor:
    names = ("texture", "field", "image", "field_multiplier", "image_multiplier")
    v, y, z, lambda1, lambda2 = (getattr(one, name) - getattr(other, name) for name in names)
    primal = v.square().sum() + y.square().sum() + z.square().sum()
    dual = lambda1.square().sum() + lambda2.square().sum()
    mixed = (lambda1 * y).sum() + (lambda2 * (z - v)).sum()
    return R * BETA * primal + S / BETA * dual + 2 * mixed


def _variables(state: PDHGState) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return state.cartoon, state.texture, state.field_dual, state.data_dual


def _lagrangian(problem: Problem, u: Tensor, v: Tensor, p: Tensor, q: Tensor) -> Tensor:
    data = q * (problem.operator.A(u + v) - problem.observed - q / 2)
    low_rank = problem.weights.mu.sum() * torch.linalg.svdvals(v).sum()
    return (p * gradient(u, "periodic")).sum() + data.sum() + low_rank


def main(argv: Sequence[str] | None = None) -> None:
    options = arguments.parser(__doc__).parse_args(argv)
    size, count = (16, 10) if options.quick else (64, 300)
    clean = next(iter(figure_images(options.data, size).values()))
    panels = {
        "PPS, denoising: Theorem 1(b)": (r"$\|\zeta^N - \tilde\zeta^N\|_Q^2$", pps_curves),
        "PDHG, sampling: Theorem 2(c)": ("restricted gap of the mean iterates", pdhg_curves),
    }
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    for axes, (title, (name, curves)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        measured, bound = curves(clean, count)
        axes.loglog(range(1, count + 1), bound, "k--", label="the theorem's bound")
        axes.loglog(range(1, count + 1), measured, label=name)
        axes.set(title=title, xlabel="Iteration N")
        axes.legend(frameon=False)
        print(f"{title}: at most {(measured / bound).max():.3f} of the bound")
    replace_file(options.output / "convergence.png", figure_bytes(figure, "png"))


if __name__ == "__main__":
    main()
