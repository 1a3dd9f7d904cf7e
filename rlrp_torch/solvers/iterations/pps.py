"""Partially parallel splitting: Algorithm 1 of Tang and He."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_weight, per_image
from rlrp_torch._support.warning import warn_caller
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.operators import (
    Identity,
    UnsupportedOperatorError,
    gradient,
    norm_bound,
    pixel_weights,
    solve_normal,
)
from rlrp_torch.operators.differences import divergence, zero_field
from rlrp_torch.operators.laplace import quickest_solver
from rlrp_torch.solvers.gap import Duals
from rlrp_torch.solvers.iterations.base import (
    Iteration,
    Steps,
    bounded_exp,
    predict_multiplier,
    shift_share,
)
from rlrp_torch.solvers.iterations.step_rules import PPSRule
from rlrp_torch.solvers.iterations.sweep_rules import PPS_SWEEPS
from rlrp_torch.solvers.iterations.sweeps import Prox
from rlrp_torch.solvers.problem import Problem
from rlrp_torch.terms import Squared

# The share of the step condition's budget that automatic steps use.
_LOAD = 0.995
# Within bounds, the data's prox under an operator takes this many projected gradient steps.
_PROJECTED_STEPS = 5
# The loss's slope at a bound is read from a prox with this step.
_SHORT_STEP = 1e-3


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
class PPSSteps(Steps):
    """A penalty for each constraint, a prox step for each of y, v and z, and the relaxation.

    The paper takes β / s for both penalties and 1 / (rβ) for all three steps.
    """

    field_penalty: Tensor
    image_penalty: Tensor
    field_step: Tensor
    texture_step: Tensor
    image_step: Tensor
    operator_norm: Tensor | None = None  # Only bounds under an operator need it.

    def adjusted(self, offsets: Tensor) -> "PPSSteps":
        for_field, for_image = bounded_exp(offsets[0]), bounded_exp(offsets[1])
        both = self.texture_step + self.image_step
        share = shift_share(self.texture_step / both, offsets[2])
        return replace(
            self,
            field_penalty=self.field_penalty * for_field,
            image_penalty=self.image_penalty * for_image,
            field_step=self.field_step / for_field,
            texture_step=both * share / for_image,
            image_step=both * (1 - share) / for_image,
            gamma=2 * shift_share(self.gamma / 2, offsets[3]),
        )


class PPSIteration(Iteration[PPSState, PPSSteps]):
    """One PPS iteration for min τ|y| + μ prior(v) + loss(z - b) with y = ∇u and z = u + v.

    The paper's β/s is a penalty d₁ or d₂ here, and its 1/(rβ) is a step t_v, t_y or t_z:

        1. (d₁∇ᵀ∇ + d₂I) u = ∇ᵀ(λ₁ + d₁y) + λ₂ + d₂(z - v)
        2. λ̃₁ = λ₁ - d₁(∇u - y)             λ̃₂ = λ₂ - d₂(u + v - z)
        3. ṽ = SVT(a_v, t_v μ)              a_v = v + t_v(2λ̃₂ - λ₂)
        4. ỹ = shrink(a_y, t_y τ)           a_y = y - t_y(2λ̃₁ - λ₁)
           z̃ = b + prox_ρ(a_z - b, t_z)     a_z = z - t_z(2λ̃₂ - λ₂)
        5. x = x - γ(x - x̃) for each x of v, y, z, λ₁ and λ₂

    The paper's a_y and a_z have the other sign, and it misprints λ̃₂. It converges for 0 < γ < 2,
    d₁t_y < 1 and d₂(t_v + t_z) < 1, which with the paper's steps is r·s > 2. Bounds clamp z̃.
    """

    state_type = PPSState

    def __init__(
        self,
        *,
        beta: Weight | None = None,
        gamma: float | None = None,
        r: float = 1.0,
        s: float = 2.01,
        sweeps: int | None = 1,
    ) -> None:
        super().__init__(PPSRule(), PPS_SWEEPS, gamma, sweeps, own_steps=beta is not None)
        for name, value in (("beta", beta), ("r", r), ("s", s)):
            if value is not None:
                check_weight(name, value)
        if beta is None and (r, s) != (1.0, 2.01):
            warn_caller("r and s have no effect without beta: give beta too, or leave them out")
        elif r * s <= 2:
            warn_caller(f"PPS may diverge: r·s = {r * s:g} must exceed 2")
        self.beta, self.r, self.s = beta, r, s

    def start(self, problem: Problem, guess: Tensor, *, paper: bool = False) -> PPSState:
        if not isinstance(problem.operator, Identity) and (
            not isinstance(problem.terms.loss, Squared) or problem.censored is not None
        ):
            raise UnsupportedOperatorError(
                "PPS takes an operator only with loss='squared' and no clip: "
                "for a mask or a blur use PDHG, UnrolledPDHG or rl.decompose, "
                "and in place of PPSLayer use PDHGLayer or ADMMLayer"
            )
        field = zero_field(guess)
        image = torch.zeros_like(guess) if paper else guess.clone()
        texture, multiplier = torch.zeros_like(guess), torch.zeros_like(guess)
        return PPSState(guess.clone(), texture, field, image, field.clone(), multiplier)

    def resume(self, problem: Problem, cartoon: Tensor, texture: Tensor) -> PPSState:
        cold = self.start(problem, cartoon + texture)
        field = gradient(cartoon, problem.terms.boundary, problem.terms.spacing)
        multipliers = cold.field_multiplier, cold.image_multiplier
        return PPSState(cartoon.clone(), texture.clone(), field, cold.image, *multipliers)

    def plain_steps(self, problem: Problem, like: Tensor, earlier: PPSSteps | None) -> PPSSteps:
        norm = earlier.operator_norm if earlier else None
        if norm is None and problem.bounds and pixel_weights(problem.operator, like) is None:
            norm = norm_bound(problem.operator, like)
        if self.beta is not None:
            beta = per_image("beta", self.beta, like)
            penalty, step = beta / self.s, 1 / (self.r * beta)
            gamma = per_image("gamma", self.gamma or 1.6, like)
            return PPSSteps(penalty, penalty, step, step, step, operator_norm=norm, gamma=gamma)
        field, texture, image, gamma = self.step_rule.steps(problem, like)
        gamma = gamma if self.gamma is None else per_image("gamma", self.gamma, like)
        penalties = _LOAD / field, _LOAD / (texture + image)
        return PPSSteps(*penalties, field, texture, image, operator_norm=norm, gamma=gamma)

    def sweep(
        self, state: PPSState, problem: Problem, steps: PPSSteps, prox: Prox, work: Workspace
    ) -> PPSState:
        """The numbers are the steps above. Step 5 follows each prediction, to free its buffer."""
        v, y, z = state.texture, state.field, state.image
        lambda1, lambda2 = state.field_multiplier, state.image_multiplier
        terms, tau, mu = problem.terms, problem.weights.tau, problem.weights.mu
        d1, d2, gamma = steps.field_penalty, steps.image_penalty, steps.gamma
        t_v, t_y, t_z = steps.texture_step, steps.field_step, steps.image_step
        # y and λ₁ have a dimension more, for the gradient's directions.
        d1_2d, t_y_2d, gamma_2d = (step.unsqueeze(1) for step in (d1, t_y, gamma))
        t_v_mu, t_y_tau = work.keep("thresholds", lambda: (t_v * mu, t_y * tau))
        grid = terms.boundary, terms.spacing
        plus, minus = work.add_scaled, work.subtract_scaled
        field = work.buffer("field", y)
        image, spare = work.buffer("image", z), work.buffer("spare", z)

        # 1. Update u.
        z_minus_v = torch.sub(z, v, out=image)
        rhs = divergence(plus(lambda1, d1_2d, y, into=field), *grid, out=spare)
        rhs = plus(torch.sub(lambda2, rhs, out=spare), d2, z_minus_v, into=spare)
        u = _solve_for_cartoon(rhs, problem, steps, work)

        # 2. Predict λ̃, which the other steps read only as λ̄ = 2λ̃ - λ.
        residual1 = torch.sub(gradient(u, *grid, out=field), y, out=field)  # ∇u - y
        residual2 = torch.sub(u, z_minus_v, out=image)  # u + v - z
        lambda1_bar, lambda1 = predict_multiplier(lambda1, d1_2d, residual1, gamma_2d, work)
        lambda2_bar, lambda2 = predict_multiplier(lambda2, d2, residual2, gamma, work)

        # 3. Predict ṽ.
        a_v = plus(v, t_v, lambda2_bar, into=spare)
        v_tilde, memory = prox(a_v, t_v_mu, state.memory, work)
        v = work.relax(v, v_tilde, gamma)

        # 4. Predict ỹ and z̃.
        a_y = minus(y, t_y_2d, lambda1_bar, into=field)
        y_tilde = terms.variation.prox(a_y, t_y_tau, work)
        y = work.relax(y, y_tilde, gamma_2d)

        a_z = minus(z, t_z, lambda2_bar, into=image)
        z_tilde = _fit_data(a_z, z, problem, steps, work)
        z = work.relax(z, z_tilde, gamma)
        return PPSState(u, v, y, z, lambda1, lambda2, memory)

    def multipliers(self, state: PPSState, problem: Problem) -> Duals:
        operator, p, pull = problem.operator, -state.field_multiplier, -state.image_multiplier
        q = pull
        if not isinstance(operator, Identity):
            q = operator.A(state.image) - problem.observed
        elif problem.bounds is not None:  # The loss and the bounds share one multiplier.
            step = _SHORT_STEP * problem.variance * torch.ones_like(problem.weights.mu)
            point = problem.bounds.clamp(state.image) - problem.observed + step * pull
            q = problem.slope(problem.loss, point, step, FRESH)
        return Duals(p, q, None if problem.bounds is None else pull - operator.A_adjoint(q))


def _solve_for_cartoon(rhs: Tensor, problem: Problem, steps: PPSSteps, work: Workspace) -> Tensor:
    d1, d2, terms = steps.field_penalty, steps.image_penalty, problem.terms
    solve = work.keep(
        "laplace", lambda: quickest_solver(rhs, terms.boundary, d2, d1, work, terms.spacing)
    )
    return solve(rhs, out=work.buffer("cartoon", rhs))


def _fit_data(
    point: Tensor, z: Tensor, problem: Problem, steps: PPSSteps, work: Workspace
) -> Tensor:
    """The prox of the data term, which may overwrite `point`."""
    operator, bounds, step = problem.operator, problem.bounds, steps.image_step
    if isinstance(operator, Identity):
        residual = torch.sub(point, problem.observed, out=work.buffer("spare", z))
        slope = problem.slope(problem.loss_near(z), residual, step, work)
        z = work.subtract_scaled(point, step, slope, into=point)
    elif bounds is None or steps.operator_norm is None:
        back = work.keep("back projection", lambda: operator.A_adjoint(problem.observed))
        z = solve_normal(operator, back + point / step, 1 / step, start=z)
    else:  # The pixels are coupled, so clamping the free solution would not do.
        rate = 1 / (1 / step + steps.operator_norm.square())
        for _ in range(_PROJECTED_STEPS):
            slope = operator.A_adjoint(operator.A(z) - problem.observed) + (z - point) / step
            z = bounds.clamp(z - rate * slope)
        return z
    return z if bounds is None else bounds.clamp(z, out=work.over(z))
