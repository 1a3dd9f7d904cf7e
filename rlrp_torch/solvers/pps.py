"""Partially parallel splitting: Algorithm 1 of Tang and He."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_weight, per_image
from rlrp_torch._support.tensors import never_compiled
from rlrp_torch._support.warning import warn_caller
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.operators import (
    Identity,
    LaplaceSolver,
    UnsupportedOperatorError,
    gradient,
    gradient_adjoint,
    solve_normal,
)
from rlrp_torch.solvers.layer import Layer, bounded_exp, check_relaxation, shift_share
from rlrp_torch.solvers.problem import Problem
from rlrp_torch.solvers.step_rules import quick_pps_steps
from rlrp_torch.terms import Squared

# The share of the step condition's budget that automatic steps use.
_LOAD = 0.995


@dataclass(frozen=True)
class PPSState:
    """u and v; y ≈ ∇u and z ≈ u + v; the multipliers of those two; the prior's memory."""

    cartoon: Tensor
    texture: Tensor
    field: Tensor
    image: Tensor
    field_multiplier: Tensor
    image_multiplier: Tensor
    memory: Any = None


@dataclass(frozen=True)
class PPSSteps:
    """A penalty for each constraint, a prox step for each of y, v and z, and the relaxation.

    The paper takes β / s for both penalties and 1 / (rβ) for all three steps.
    """

    field_penalty: Tensor
    image_penalty: Tensor
    field_step: Tensor
    texture_step: Tensor
    image_step: Tensor
    gamma: Tensor

    def adjusted(self, offsets: Tensor) -> "PPSSteps":
        for_field, for_image = bounded_exp(offsets[0]), bounded_exp(offsets[1])
        both = self.texture_step + self.image_step
        share = shift_share(self.texture_step / both, offsets[2])
        return PPSSteps(
            self.field_penalty * for_field,
            self.image_penalty * for_image,
            self.field_step / for_field,
            both * share / for_image,
            both * (1 - share) / for_image,
            2 * shift_share(self.gamma / 2, offsets[3]),
        )


class PPSLayer(Layer[PPSState, PPSSteps]):
    """One PPS iteration for min τ|y| + μ prior(v) + loss(z - b) with y = ∇u and z = u + v.

    With penalties d₁, d₂, multipliers λ₁, λ₂ and steps t_y, t_v, t_z:

        u  = (d₂ + d₁∇ᵀ∇)⁻¹ (∇ᵀ(d₁y + λ₁) + d₂(z - v) + λ₂)
        λ̃₁ = λ₁ + d₁(y - ∇u)                  λ̃₂ = λ₂ + d₂(z - u - v)
        ỹ  = prox(y - t_y(2λ̃₁ - λ₁))          ṽ  = prox(v + t_v(2λ̃₂ - λ₂))
        z̃  = prox(z - t_z(2λ̃₂ - λ₂))

    Then y, v, z, λ₁ and λ₂ each move γ times the way to their prediction. It converges for
    0 < γ < 2, d₁t_y < 1 and d₂(t_v + t_z) < 1, which with the paper's steps is r·s > 2.
    """

    def __init__(
        self,
        *,
        beta: Weight | None = None,
        gamma: float | None = None,
        r: float = 1.0,
        s: float = 2.01,
    ) -> None:
        super().__init__()
        for name, value in (("beta", beta), ("r", r), ("s", s)):
            if value is not None:
                check_weight(name, value)
        check_relaxation(gamma)
        if r * s <= 2:
            warn_caller(f"PPS may diverge: r·s = {r * s:g} must exceed 2")
        self.beta, self.gamma, self.r, self.s = beta, gamma, r, s

    def start(self, problem: Problem, guess: Tensor, *, paper: bool = False) -> PPSState:
        if not isinstance(problem.operator, Identity) and (
            not isinstance(problem.terms.loss, Squared) or problem.censored is not None
        ):
            raise UnsupportedOperatorError(
                "PPS takes an operator only with loss='squared' and no clip: "
                "for a mask or a blur use PDHG, UnrolledPDHG or rl.decompose"
            )
        field = guess.new_zeros(len(guess), 2, *guess.shape[1:])
        image = torch.zeros_like(guess) if paper else guess.clone()
        texture, multiplier = torch.zeros_like(guess), torch.zeros_like(guess)
        return PPSState(guess.clone(), texture, field, image, field.clone(), multiplier)

    def resume(self, problem: Problem, cartoon: Tensor, texture: Tensor) -> PPSState:
        cold = self.start(problem, cartoon + texture)
        field = gradient(cartoon, problem.terms.boundary)
        multipliers = cold.field_multiplier, cold.image_multiplier
        return PPSState(cartoon.clone(), texture.clone(), field, cold.image, *multipliers)

    def steps(self, problem: Problem, like: Tensor) -> PPSSteps:
        if self.beta is not None:
            beta = per_image("beta", self.beta, like)
            penalty, step = beta / self.s, 1 / (self.r * beta)
            gamma = per_image("gamma", self.gamma or 1.6, like)
            return PPSSteps(penalty, penalty, step, step, step, gamma)
        field, texture, image, gamma = quick_pps_steps(problem, like)
        gamma = gamma if self.gamma is None else per_image("gamma", self.gamma, like)
        return PPSSteps(_LOAD / field, _LOAD / (texture + image), field, texture, image, gamma)

    def forward(
        self, state: PPSState, problem: Problem, steps: PPSSteps, work: Workspace = FRESH
    ) -> PPSState:
        terms, weights, gamma = problem.terms, problem.weights, steps.gamma
        v, y, z = state.texture, state.field, state.image
        lambda1, lambda2 = state.field_multiplier, state.image_multiplier
        d1, d2 = steps.field_penalty.unsqueeze(1), steps.image_penalty
        field, image, spare = (
            work.buffer("field", y),
            work.buffer("image", z),
            work.buffer("spare", z),
        )
        add = work.add_scaled

        room = torch.sub(z, v, out=image)
        rhs = gradient_adjoint(add(y, 1 / d1, lambda1, field), terms.boundary, out=spare)
        rhs = add(add(room, steps.field_penalty / d2, rhs, spare), 1 / d2, lambda2, spare)
        u = _solve_for_cartoon(rhs, problem, steps, work)

        # λ moves by γ·d·miss, and 2λ̃ - λ lies (2 - γ)·d·miss beyond the new λ.
        miss = torch.sub(y, gradient(u, terms.boundary, out=field), out=field)
        lambda1 = add(lambda1, gamma.unsqueeze(1) * d1, miss, lambda1)
        push = add(lambda1, (2 - gamma).unsqueeze(1) * d1, miss, field)
        point = add(y, -steps.field_step.unsqueeze(1), push, field)
        next_y = terms.variation.prox(point, steps.field_step * weights.tau, work)

        miss = torch.sub(room, u, out=image)
        lambda2 = add(lambda2, gamma * d2, miss, lambda2)
        push = add(lambda2, (2 - gamma) * d2, miss, image)
        point = add(v, steps.texture_step, push, spare)
        next_v, memory = terms.prior.prox(
            point, steps.texture_step * weights.mu, state.memory, work
        )
        v = torch.lerp(v, next_v, gamma, out=work.over(v))

        next_z = _fit_data(add(z, -steps.image_step, push, image), z, problem, steps, work)
        y = torch.lerp(y, next_y, gamma.unsqueeze(1), out=work.over(y))
        z = torch.lerp(z, next_z, gamma, out=work.over(z))
        return PPSState(u, v, y, z, lambda1, lambda2, memory)

    def multipliers(self, state: PPSState, problem: Problem) -> tuple[Tensor, Tensor]:
        if isinstance(problem.operator, Identity):
            return -state.field_multiplier, -state.image_multiplier
        return -state.field_multiplier, problem.operator.A(state.image) - problem.observed


@never_compiled
def _solve_for_cartoon(rhs: Tensor, problem: Problem, steps: PPSSteps, work: Workspace) -> Tensor:
    ratio = steps.field_penalty / steps.image_penalty
    solve = work.keep(
        "laplace", lambda: LaplaceSolver(rhs, problem.terms.boundary, laplacian=ratio)
    )
    return solve(rhs)


def _fit_data(
    point: Tensor, z: Tensor, problem: Problem, steps: PPSSteps, work: Workspace
) -> Tensor:
    """The prox of the data term, which may overwrite `point`."""
    operator, step = problem.operator, steps.image_step
    if not isinstance(operator, Identity):
        back = work.keep("back projection", lambda: operator.A_adjoint(problem.observed))
        return solve_normal(operator, back + point / step, 1 / step, start=z)
    residual = torch.sub(point, problem.observed, out=work.buffer("spare", z))
    slope = problem.slope(problem.loss_near(z), residual, step, work)
    return work.add_scaled(point, -step, slope, point)
