"""Gradients of the converged classical solution, without storing its iterations.

A solution is a fixed point x = T(x, θ) of the layer. For an incoming gradient g, the gradient in
θ is wᵀ ∂T/∂θ, where w = g + (∂T/∂x)ᵀ w. That equation is solved by iterating it, which is the
solver itself, linearised and transposed, and needs the graph of one layer only.
Where the solution is not unique the series drifts slowly and never settles, so it is cut off
after a fixed number of terms, not at a tolerance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from rlrp_torch._support.checks import Weight, check_count
from rlrp_torch._support.derivatives import first_order_only
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.tensors import full_precision, never_compiled
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.core.result import Decomposition
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.classical import solve
from rlrp_torch.solvers.layer import Iteration
from rlrp_torch.solvers.pdhg import PDHGIteration
from rlrp_torch.solvers.pps import PPSIteration
from rlrp_torch.solvers.problem import Problem, Terms
from rlrp_torch.solvers.stopping import Stopping
from rlrp_torch.terms import Loss, TexturePrior, TotalVariation
from rlrp_torch.unrolled.learnable import Learnable
from rlrp_torch.unrolled.stack import LearningOptions

_SLACK_PER_TOL = 30


@dataclass(frozen=True, kw_only=True)
class _SettledVariation(TotalVariation):
    """TV that takes a pixel just past its threshold for flat.

    In a flat region the dual is not unique, and solvers come to rest where it has length τ
    exactly. Differentiating those pixels as edges would give a gradient that is wrong by tens of
    percent however well the solver has converged.
    """

    slack: float

    def share_inside(self, field: Tensor, radius: Tensor, work: Workspace) -> Tensor:
        share = super().share_inside(field, radius, work)
        return torch.where(share > 1 - self.slack, 1, share)


class _ThroughFixedPoint(torch.autograd.Function):
    """Returns the solution, and turns the gradient g that reaches it into w."""

    @staticmethod
    def forward(
        ctx: Any, step: Any, terms: int, solution: list[Tensor], *stepped: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.step, ctx.terms = step, terms
        ctx.save_for_backward(*solution, *stepped)
        return tuple(variable.clone() for variable in solution)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        solution, stepped = saved[: len(incoming)], saved[len(incoming) :]
        with torch.enable_grad():
            before = [variable.detach().requires_grad_() for variable in solution]
            after = ctx.step(before)
        total, term = [part.detach().clone() for part in incoming], incoming
        for _ in range(ctx.terms):
            term = torch.autograd.grad(
                after, before, term, retain_graph=True, materialize_grads=True
            )
            for whole, part in zip(total, term, strict=True):
                whole += part
        sources, advice = [*stepped, *incoming], 'unroll the solver, with svd="matmul"'
        return None, None, None, *(first_order_only(part, sources, advice) for part in total)


class _Options(LearningOptions, total=False):
    svd: str
    stop: str
    tol: float
    backward_iter: int
    max_iter: int


class Implicit(Learnable):
    """A layer run to convergence, with learnable weights. `ImplicitPPS` lists the options."""

    follows_image = True

    def __init__(
        self,
        layer: Iteration[Any, Any],
        *,
        tau: float | None = None,
        mu: float | None = None,
        c: float | None = None,
        learn: Sequence[str] = ("tau", "mu", "c"),
        relative: bool = False,
        mu_size: int | None = None,
        predictor: nn.Module | None = None,
        loss: str | Loss = "huber",
        prior: str | TexturePrior = "global",
        colour: str = "separate",
        clip: tuple[float, float] | None = None,
        boundary: str = "reflect",
        svd: str = "auto",
        stop: str = "rms",
        tol: float = 1e-4,
        backward_iter: int = 100,
        max_iter: int = 1000,
    ) -> None:
        super().__init__(
            Terms.named(loss=loss, prior=prior, colour=colour, boundary=boundary, svd=svd),
            1,
            tau=tau,
            mu=mu,
            c=c,
            learn=learn,
            relative=relative,
            mu_size=mu_size,
            predictor=predictor,
            clip=clip,
        )
        if "steps" in self.learn:
            raise ValueError(
                "learn cannot hold 'steps': a converged solution does not depend on them"
            )
        if not self.terms.convex:
            raise ValueError("implicit gradients need a convex loss and prior; unroll the solver")
        check_count("backward_iter", backward_iter)
        self.layer, self.backward_iter = layer, backward_iter
        self.stopping = Stopping(stop, tol, max_iter)

    @never_compiled
    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: Weight | Noise | None = None,
        contrast: Weight | None = None,
    ) -> Decomposition:
        problem, guess, level = self.first_problem(observed, operator, noise, contrast)
        problem = replace(problem, weights=self.weights_of_set(problem.weights, 0))
        with torch.no_grad(), full_precision(observed):
            steps = self.layer.steps(problem, guess)
            parts = solve(
                self.layer, problem, self.layer.start(problem, guess), self.stopping, steps=steps
            )
        parts = replace(parts, noise=level)
        if not torch.is_grad_enabled():
            return parts
        cartoon, texture = self._attach(parts, problem, steps)
        return replace(parts, cartoon=cartoon, texture=texture, restored=cartoon + texture)

    def _attach(self, parts: Decomposition, problem: Problem, steps: Any) -> tuple[Tensor, Tensor]:
        """The solution's cartoon and texture, joined to the graph of whatever made the problem."""
        slack = min(max(_SLACK_PER_TOL * self.stopping.tol, 1e-5), 1e-2)
        settled = _SettledVariation(coupled=self.terms.variation.coupled, slack=slack)
        problem = replace(problem, terms=replace(self.terms, variation=settled))
        state = replace(parts.state, cartoon=parts.cartoon, texture=parts.texture)
        names = [f.name for f in fields(state) if isinstance(getattr(state, f.name), Tensor)]

        def step(variables: Sequence[Tensor]) -> list[Tensor]:
            with full_precision(problem.observed):
                after = self.layer(
                    replace(state, **dict(zip(names, variables, strict=True))), problem, steps
                )
            return [getattr(after, name) for name in names]

        solution = [getattr(state, name) for name in names]
        attached = _ThroughFixedPoint.apply(step, self.backward_iter, solution, *step(solution))
        return attached[names.index("cartoon")], attached[names.index("texture")]


class ImplicitPPS(Implicit):
    """`PPS` run to convergence, with τ, μ and c learnable by implicit differentiation.

    What it learns are the weights of the convex model itself, and its memory does not depend on
    the number of iterations.

    Keyword Args:
        tau, mu, c, learn, relative, mu_size, predictor: as for `UnrolledPPS`.
        loss, prior, colour, clip, boundary, svd, stop, tol, max_iter: as for `PPS`; convex only.
        backward_iter: the iterations of the backward pass. A tight `tol` deserves more.

    Example:
        >>> solver = rl.ImplicitPPS(tau=0.05, mu=0.4, c=0.1, tol=0.01, backward_iter=5)
        >>> solver(torch.rand(16, 16)).cartoon.square().sum().backward()
        >>> solver.log_tau.grad.shape
        torch.Size([1])
    """

    @shows_options_of(Implicit)
    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(PPSIteration(), **options)


class ImplicitPDHG(Implicit):
    """`PDHG` run to convergence, for any operator. `ImplicitPPS` lists the options.

    Example:
        >>> solver = rl.ImplicitPDHG(tau=0.05, mu=0.4, c=0.1, tol=0.01)
        >>> solver(torch.rand(16, 16), rl.Mask(torch.rand(16, 16) < 0.7)).cartoon.requires_grad
        True
    """

    @shows_options_of(Implicit)
    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(PDHGIteration(), **options)
