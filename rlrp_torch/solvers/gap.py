"""A certificate: a proved bound on how far an objective is above the optimum.

The dual problem is to maximise -Σ loss*(q) - ⟨q, b⟩ subject to

    |p| ≤ τ,    |q| ≤ c,    ‖Φᵀq‖₂ ≤ μ,    ∇ᵀp + Φᵀq = 0.

Any feasible (p, q) bounds the optimum from below. A solver's multipliers are only nearly
feasible, so they are repaired here, in float64.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rlrp_torch._support.tensors import image_max, image_sum, tiny, widest_float
from rlrp_torch.operators import (
    LaplaceSolver,
    Operator,
    gradient,
    gradient_adjoint,
    is_built_in,
    norm_bound,
)
from rlrp_torch.solvers.problem import Problem, Terms
from rlrp_torch.solvers.result import Weights
from rlrp_torch.terms import Loss, TexturePrior
from rlrp_torch.terms.spectral import factorise

_REPAIR_ROUNDS = 8


def has_certificate(terms: Terms) -> bool:
    """Whether the problem is convex, and its terms say what their duals are."""
    return (
        terms.convex
        and type(terms.loss).conjugate is not Loss.conjugate
        and (_is_norm(terms.prior) or type(terms.prior).conjugate is not TexturePrior.conjugate)
    )


def _is_norm(prior: TexturePrior) -> bool:
    return type(prior).dual_norm is not TexturePrior.dual_norm


def relative_gap(
    problem: Problem, cartoon: Tensor, texture: Tensor, p: Tensor, q: Tensor
) -> Tensor:
    """An upper bound (N,) on (objective - optimum) / optimum at this cartoon and texture."""
    dtype, wide = cartoon.dtype, widest_float(cartoon)
    with torch.no_grad():
        problem = _converted(problem, wide)
        primal = problem.objective(cartoon.to(wide), texture.to(wide))
        dual = _lower_bound(problem, p.to(wide), q.to(wide))
        gap = torch.where(dual > 0, (primal - dual).clamp_min(0) / dual, torch.inf)
        # Where the optimum is zero, as for a flat image, rounding is all that is left to measure.
        rounding = 8 * torch.finfo(dtype).eps * problem.observed.abs()
        floor = image_sum(rounding) * problem.mean_weights().tau + image_sum(rounding.square())
        return torch.where(primal <= floor, 0, gap).flatten().to(dtype)


def _lower_bound(problem: Problem, p: Tensor, q: Tensor) -> Tensor:
    terms, weights, like = problem.terms, problem.weights, p[:, 0]
    radius = terms.loss.dual_radius(weights.c)
    p, q = _nearly_feasible(problem, p, q, radius)
    q = _balanced(problem, q, like)
    pull = problem.operator.A_adjoint(q)
    # One Poisson solve makes the equality exact.
    miss = gradient_adjoint(p, terms.boundary) + pull
    p = p - gradient(LaplaceSolver(like, terms.boundary, identity=0.0)(miss), terms.boundary)
    mu, is_norm = weights.mu.clamp_min(tiny(q)), _is_norm(terms.prior)
    excess = torch.maximum(
        image_max(terms.variation.length(p) / weights.tau.clamp_min(tiny(q))),
        image_max(q.abs() / radius),
    )
    if is_norm:
        excess = torch.maximum(excess, terms.prior.dual_norm(pull) / mu)
    # Every constraint is a cone or a ball, so shrinking both duals makes them feasible.
    excess = excess.clamp_min(1)
    q = q / excess
    bound = -image_sum(terms.loss.conjugate(q, weights.c) + q * problem.observed)
    return bound if is_norm else bound - mu * terms.prior.conjugate(-pull / (excess * mu))


def _nearly_feasible(
    problem: Problem, p: Tensor, q: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """Accelerated projected gradient steps on ‖∇ᵀp + Φᵀq‖, inside the bounds on p and q.

    The bound pays for the single worst pixel, so it is worth spreading the error first.
    """
    operator, terms, like = problem.operator, problem.terms, p[:, 0]
    weight = 1 / norm_bound(operator, like).square().clamp_min(tiny(q))
    precondition = LaplaceSolver(like, terms.boundary)

    def bounded(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        q = problem.one_sided(torch.minimum(torch.maximum(q, -radius), radius))
        return terms.variation.project(p, problem.weights.tau), q

    p, q = ahead_p, ahead_q = bounded(p, q)
    for step in range(_REPAIR_ROUNDS):
        push = precondition(gradient_adjoint(ahead_p, terms.boundary) + operator.A_adjoint(ahead_q))
        moved = bounded(
            ahead_p - gradient(push, terms.boundary), ahead_q - weight * operator.A(push)
        )
        momentum = 1 + step / (step + 3)
        ahead_p, ahead_q = p.lerp(moved[0], momentum), q.lerp(moved[1], momentum)
        p, q = moved
    return p, q


def _balanced(problem: Problem, q: Tensor, like: Tensor) -> Tensor:
    """Shift q so that each channel of Φᵀq sums to zero, as everything in the range of ∇ᵀ does."""
    operator, channels = problem.operator, like.shape[1]
    free = 1 if problem.censored is None else 1 - problem.censored.abs()
    if is_built_in(operator):
        response = operator.A(torch.ones_like(like))
        total, room = (x.sum((-2, -1), keepdim=True) for x in (response * q, response**2 * free))
        shifted = q - total / room.clamp_min(tiny(q)) * response * free
        return torch.where(room > 0, shifted, q * (total == 0))
    # A user's operator may mix the channels, which couples their shifts.
    units = torch.eye(channels, dtype=q.dtype, device=q.device)[:, None, :, None, None]
    responses = torch.stack([operator.A(unit.expand_as(like)) for unit in units], 1).flatten(2)
    movable = responses * (free.flatten(1)[:, None] if isinstance(free, Tensor) else 1)
    inverse = factorise(torch.linalg.pinv, responses @ movable.mT, hermitian=True)[0]
    shifted = q.flatten(1)[..., None] - movable.mT @ (
        inverse @ (responses @ q.flatten(1)[..., None])
    )
    left_over = image_max((responses @ shifted).abs())
    solved = left_over <= torch.finfo(q.dtype).eps ** 0.5 * image_max(
        responses.abs() @ shifted.abs()
    )
    return (shifted * solved).reshape(q.shape)


@dataclass(frozen=True)
class _InOwnType:
    """A user's operator may accept only the type that it was solved in."""

    operator: Operator
    dtype: torch.dtype

    def A(self, x: Tensor) -> Tensor:
        return self.operator.A(x.to(self.dtype).contiguous()).to(x.dtype)

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self.operator.A_adjoint(y.to(self.dtype)).to(y.dtype)


def _converted(problem: Problem, dtype: torch.dtype) -> Problem:
    operator, weights = problem.operator, problem.weights
    return replace(
        problem,
        observed=problem.observed.to(dtype),
        operator=operator
        if is_built_in(operator)
        else _InOwnType(operator, problem.observed.dtype),
        weights=Weights(weights.tau.to(dtype), weights.mu.to(dtype), weights.c.to(dtype)),
    )
