"""A certificate: a proved bound on how far an objective is above the optimum.

The dual problem is to maximise -Σ loss*(q) - ⟨q, b⟩ - bounds*(s) subject to

    |p| ≤ τ,    |q| ≤ c,    ‖Φᵀq + s‖₂ ≤ μ,    ∇ᵀp + Φᵀq + s = 0.

Any feasible (p, q, s) bounds the optimum from below. A solver's multipliers are only nearly
feasible, so they are repaired here, in float64.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from rlrp_torch._support.tensors import axes_of, for_each, image_max, image_sum, tiny, widest_float
from rlrp_torch.operators import (
    Compose,
    LaplaceSolver,
    Operator,
    gradient,
    gradient_adjoint,
    is_built_in,
    norm_bound,
)
from rlrp_torch.operators.measurements import Formed, form_of
from rlrp_torch.solvers.problem import Problem, Terms
from rlrp_torch.solvers.result import Weights
from rlrp_torch.terms import Loss, TexturePrior, Variation
from rlrp_torch.terms.bounds import Bounds
from rlrp_torch.terms.losses import OfModulus, modulus
from rlrp_torch.terms.spectral import factorise

_REPAIR_ROUNDS = 8
# Within this share of the contrast, a pixel counts as lying on its bound.
_TOUCHING = 1e-4


class Duals(NamedTuple):
    """The multipliers of the cartoon's gradient, of the loss, and of any bounds."""

    p: Tensor
    q: Tensor
    s: Tensor | None = None

    def pull(self, operator: Operator) -> Tensor:
        """Φᵀq + s."""
        back = operator.A_adjoint(self.q)
        return back if self.s is None else back + self.s

    def towards(self, other: "Duals", share: float) -> "Duals":
        s = None if self.s is None or other.s is None else self.s.lerp(other.s, share)
        return Duals(self.p.lerp(other.p, share), self.q.lerp(other.q, share), s)


def has_certificate(terms: Terms) -> bool:
    """Whether the problem is convex, and its terms say what their duals are."""
    kind = type(terms.variation)
    return (
        terms.convex
        and (kind.dual_norm is not Variation.dual_norm or kind.conjugate is not Variation.conjugate)
        and type(terms.loss).conjugate is not Loss.conjugate
        and (_is_norm(terms.prior) or type(terms.prior).conjugate is not TexturePrior.conjugate)
    )


def _is_norm(prior: TexturePrior) -> bool:
    return type(prior).dual_norm is not TexturePrior.dual_norm


def relative_gap(problem: Problem, cartoon: Tensor, texture: Tensor, duals: Duals) -> Tensor:
    """An upper bound (N,) on (objective - optimum) / optimum at this cartoon and texture."""
    dtype, wide = cartoon.dtype, widest_float(cartoon)
    with torch.no_grad():
        problem = _converted(problem, wide)
        cartoon, texture = cartoon.to(wide), texture.to(wide)
        primal = problem.objective(cartoon, texture)
        if problem.terms.loss.of_counts:
            primal = torch.maximum(primal, _objective_if_lifted(problem, cartoon, texture, dtype))
        s = None if duals.s is None or problem.bounds is None else duals.s.to(wide)
        dual = _lower_bound(
            problem, Duals(duals.p.to(wide), duals.q.to(wide), s), cartoon + texture
        )
        gap = torch.where(dual > 0, (primal - dual).clamp_min(0) / dual, torch.inf)
        # Where the optimum is zero, as for a flat image, rounding is all that is left to measure.
        rounding = 8 * torch.finfo(dtype).eps * problem.observed.abs()
        total, squares = (for_each(image_sum(x), primal) for x in (rounding, rounding.square()))
        floor = total * problem.mean_weights().tau + squares
        return torch.where(primal <= floor, 0, gap).flatten().to(dtype)


def _objective_if_lifted(
    problem: Problem, cartoon: Tensor, texture: Tensor, dtype: torch.dtype
) -> Tensor:
    """The objective once a constant has lifted every expected count to zero or more."""
    operator = problem.operator
    seen, response = operator.A(cartoon + texture), operator.A(torch.ones_like(cartoon))
    lift = image_max(torch.where(response > 0, -seen / response, 0)).clamp_min(0)
    cartoon = problem.feasible(cartoon + for_each(lift, cartoon), texture)
    rounding = 8 * torch.finfo(dtype).eps * image_max(seen.abs())
    negative = image_max(-operator.A(cartoon + texture)) > rounding
    return torch.where(for_each(negative, cartoon), torch.inf, problem.objective(cartoon, texture))


def _lower_bound(problem: Problem, duals: Duals, restored: Tensor) -> Tensor:
    terms, weights, loss = problem.terms, problem.weights, problem.loss
    grid = terms.boundary, terms.spacing
    least, most = loss.dual_range(weights.c)
    duals = _nearly_feasible(problem, duals, restored)
    p, q, s = duals = _balanced(problem, duals, restored)
    pull = duals.pull(problem.operator)
    # One Poisson solve makes the equality exact.
    miss = gradient_adjoint(p, *grid) + pull
    p = p - gradient(LaplaceSolver(restored, *grid, identity=0.0)(miss), *grid)
    mu, is_norm = weights.mu.clamp_min(tiny(q)), _is_norm(terms.prior)
    size = modulus(q) if isinstance(loss, OfModulus) else q
    excess = torch.maximum(
        image_max(terms.variation.dual_norm(p) / weights.tau.clamp_min(tiny(q))),
        for_each(
            image_max(size.abs() / torch.where(size > 0, most, -least).clamp_min(tiny(q))), mu
        ),
    )
    if is_norm:
        excess = torch.maximum(excess, for_each(terms.prior.dual_norm(pull), pull) / mu)
    # Every constraint is a cone or a ball, so shrinking all duals makes them feasible.
    excess = excess.clamp_min(1)
    q = q / for_each(excess, q)
    bound = -for_each(image_sum(loss.conjugate(q, weights.c)) + image_sum(q * problem.observed), mu)
    bound = bound - for_each(terms.variation.conjugate(p / excess.unsqueeze(1), weights.tau), pull)
    if s is not None and problem.bounds is not None:
        bound = bound - problem.bounds.conjugate(s / excess)
    if is_norm:
        return bound
    return bound - mu * for_each(terms.prior.conjugate(-pull / (excess * mu)), pull)


def _nearly_feasible(problem: Problem, duals: Duals, restored: Tensor) -> Duals:
    """Accelerated projected gradient steps on ‖∇ᵀp + Φᵀq + s‖, inside the duals' own limits.

    The bound pays for the single worst pixel, so it is worth spreading the error first.
    """
    operator, terms = problem.operator, problem.terms
    grid = terms.boundary, terms.spacing
    weight = 1 / norm_bound(operator, restored).square().clamp_min(tiny(restored))
    for_q = Bounds(*problem.loss.dual_range(problem.weights.c))
    for_s = None if duals.s is None else _room_for(duals.s, problem, restored)
    precondition = LaplaceSolver(restored, *grid, identity=2.0 if for_s else 1.0)

    def limited(p: Tensor, q: Tensor, s: Tensor | None) -> Duals:
        if form_of(operator).complex_data:
            share = (for_q.high / modulus(q)).clamp_max(1)
            q = q * torch.cat([share, share], 1)
        else:
            q = problem.one_sided(for_q.clamp(q))
        p = terms.variation.project(p, problem.weights.tau)
        return Duals(p, q, None if s is None or for_s is None else for_s.clamp(s))

    duals = ahead = limited(*duals)
    for step in range(_REPAIR_ROUNDS):
        push = precondition(gradient_adjoint(ahead.p, *grid) + ahead.pull(operator))
        moved = limited(
            ahead.p - gradient(push, *grid),
            ahead.q - for_each(weight, ahead.q) * operator.A(push),
            None if ahead.s is None else ahead.s - push,
        )
        duals, ahead = moved, duals.towards(moved, 1 + step / (step + 3))
    return duals


def _room_for(s: Tensor, problem: Problem, restored: Tensor) -> Bounds:
    """s costs its size times the pixel's distance from the bound, so it may grow only on one."""
    assert problem.bounds is not None
    near, ends = _TOUCHING * problem.contrast, []
    for sign, end in ((-1, problem.bounds.low), (1, problem.bounds.high)):
        room = torch.where(end.isfinite(), (sign * s).clamp_min(0), 0)
        ends.append(sign * torch.where((restored - end).abs() <= near, torch.inf, room))
    return Bounds(*ends)


def _balanced(problem: Problem, duals: Duals, like: Tensor) -> Duals:
    """Shift q so that each channel of Φᵀq + s sums to zero, as all in the range of ∇ᵀ does.

    Where no shift does that, both are set to zero.
    """
    operator, channels, (p, q, s) = problem.operator, like.shape[1], duals
    axes = axes_of(like)
    free = 1 if problem.censored is None else 1 - problem.censored.abs()
    held = like.new_zeros(()) if s is None else s.sum(axes, keepdim=True)
    if is_built_in(operator):
        response = operator.A(torch.ones_like(like))
        total, room = (x.sum(axes, keepdim=True) for x in (response * q, response**2 * free))
        total = total + held
        shifted = q - total / room.clamp_min(tiny(q)) * response * free
        solved = (room > 0) | (total == 0)
        return Duals(p, torch.where(room > 0, shifted, q * solved), s if s is None else s * solved)
    # A user's operator may mix the channels, which couples their shifts.
    units = torch.eye(channels, dtype=q.dtype, device=q.device)[:, None, :, *(None,) * len(axes)]
    responses = torch.stack([operator.A(unit.expand_as(like)) for unit in units], 1).flatten(2)
    movable = responses * (free.flatten(1)[:, None] if isinstance(free, Tensor) else 1)
    inverse = factorise(torch.linalg.pinv, responses @ movable.mT, hermitian=True)[0]
    held, flat = held if s is None else held.flatten(2), q.flatten(1)[..., None]
    shifted = flat - movable.mT @ (inverse @ (responses @ flat + held))
    left_over = image_max((responses @ shifted + held).abs())
    size = image_max(responses.abs() @ (shifted.abs() + flat.abs()) + held.abs())
    solved = left_over <= torch.finfo(q.dtype).eps ** 0.5 * size
    s = s if s is None else s * for_each(solved, s)
    return Duals(p, (shifted * solved).reshape(q.shape), s)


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
    operator, weights, bounds = problem.operator, problem.weights, problem.bounds
    if not is_built_in(operator):
        own = _InOwnType(operator, problem.observed.dtype)
        operator = Compose(Formed(form_of(operator)), own)
    return replace(
        problem,
        observed=problem.observed.to(dtype),
        bounds=bounds and Bounds(bounds.low.to(dtype), bounds.high.to(dtype)),
        operator=operator,
        weights=Weights(weights.tau.to(dtype), weights.mu.to(dtype), weights.c.to(dtype)),
    )
