"""Gradients of the converged classical solution, without storing its iterations.

A solution is a fixed point x = T(x, θ) of the layer. For an incoming gradient g, the gradient in
θ is wᵀ ∂T/∂θ, where w = g + (∂T/∂x)ᵀ w. That equation is solved by iterating it, which is the
solver itself, linearised and transposed, and needs the graph of one layer only.
Where the solution is not unique the series drifts slowly and never settles, so it is cut off
after a fixed number of terms, not at a tolerance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor, nn

from rlrp_torch._support.checks import Weight, check_count
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.tensors import first_order_only, full_precision, never_compiled
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.classical import solve
from rlrp_torch.solvers.layers import ADMMLayer, PDHGLayer, PPSLayer, SolverLayer
from rlrp_torch.solvers.problem import Problem
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.solvers.state import Frame
from rlrp_torch.solvers.stopping import Stopping
from rlrp_torch.solvers.unrolled import LearningOptions, Unrolled
from rlrp_torch.terms import TotalVariation

if TYPE_CHECKING:
    from rlrp_torch.noise.estimate import Noise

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
    stop: str
    tol: float
    backward_iter: int
    max_iter: int


class Implicit(Unrolled):
    """A single layer, run to convergence. `ImplicitPPS` lists the options."""

    @shows_options_of(Unrolled, without=["shared", "predictors", "checkpoint", "start"])
    def __init__(
        self,
        make_layer: Callable[..., SolverLayer],
        *,
        stop: str = "rms",
        tol: float = 1e-4,
        backward_iter: int = 100,
        max_iter: int = 1000,
        **options: Unpack[LearningOptions],
    ) -> None:
        super().__init__(make_layer, 1, **options)
        if isinstance(self[0].step_offsets, nn.Parameter):
            raise ValueError(
                "learn cannot hold 'steps': a converged solution does not depend on them"
            )
        if not self.terms.convex:
            raise ValueError("implicit gradients need convex terms; unroll the solver")
        check_count("backward_iter", backward_iter)
        self.backward_iter, self.stopping = backward_iter, Stopping(stop, tol, max_iter)

    @never_compiled
    def split(  # type: ignore[override]
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: "Weight | Noise | None" = None,
        contrast: Weight | None = None,
    ) -> Decomposition:
        frame = Frame(observed, operator)
        unit, guess, units, level = self._measured(observed, operator, noise, contrast)
        problem = self[0].problem(frame, observed, operator, unit, guess, {}, units)
        with torch.no_grad(), full_precision(observed):
            steps = self.iteration.steps(problem, guess)
            state = self.iteration.start(problem, guess)
            parts = solve(self.iteration, problem, state, self.stopping, steps=steps)
        parts = replace(parts, noise=level)
        if not torch.is_grad_enabled():
            return parts
        cartoon, texture = self._attach(parts, problem, steps)
        cartoon = problem.feasible(cartoon, texture) + self[0].zero(cartoon)
        return replace(parts, cartoon=cartoon, texture=texture, restored=cartoon + texture)

    def _attach(self, parts: Decomposition, problem: Problem, steps: Any) -> tuple[Tensor, Tensor]:
        """The solution's cartoon and texture, joined to the graph of whatever made the problem."""
        slack = min(max(_SLACK_PER_TOL * self.stopping.tol, 1e-5), 1e-2)
        if type(variation := problem.terms.variation) is TotalVariation:
            form = {"coupled": variation.coupled, "isotropic": variation.isotropic}
            settled = _SettledVariation(**form, slack=slack)
            problem = replace(problem, terms=replace(problem.terms, variation=settled))
        state = replace(parts.state, cartoon=parts.cartoon, texture=parts.texture)
        names = [f.name for f in fields(state) if isinstance(getattr(state, f.name), Tensor)]

        def step(variables: Sequence[Tensor]) -> list[Tensor]:
            with full_precision(problem.observed):
                after = self.iteration(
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
        loss, prior, variation, colour, clip, bounds, boundary, spacing, svd, stop, tol, max_iter:
            as for `PPS`; convex only.
        backward_iter: the iterations of the backward pass. A tight `tol` deserves more.

    Example:
        >>> solver = rl.ImplicitPPS(tau=0.05, mu=0.4, c=0.1, tol=0.01, backward_iter=5)
        >>> solver(torch.rand(16, 16)).cartoon.square().sum().backward()
        >>> solver.log_tau.grad.shape
        torch.Size([1])
    """

    @shows_options_of(Implicit)
    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(PPSLayer, **options)


class ImplicitPDHG(Implicit):
    """`PDHG` run to convergence, for any operator. `ImplicitPPS` lists the options.

    Example:
        >>> solver = rl.ImplicitPDHG(tau=0.05, mu=0.4, c=0.1, tol=0.01)
        >>> solver(torch.rand(16, 16), rl.Mask(torch.rand(16, 16) < 0.7)).cartoon.requires_grad
        True
    """

    @shows_options_of(Implicit)
    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(PDHGLayer, **options)


class ImplicitADMM(Implicit):
    """`ADMM` run to convergence, for masks and blurs. `ImplicitPPS` lists the options.

    Example:
        >>> solver = rl.ImplicitADMM(tau=0.05, mu=0.4, c=0.1, tol=0.01)
        >>> solver(torch.rand(16, 16), rl.Blur(torch.ones(3, 3) / 9)).cartoon.requires_grad
        True
    """

    @shows_options_of(Implicit)
    def __init__(self, **options: Unpack[_Options]) -> None:
        super().__init__(ADMMLayer, **options)
