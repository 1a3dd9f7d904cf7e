"""The alternating direction method of multipliers, with one Fourier step for both parts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_weight, per_image
from rlrp_torch._support.tensors import for_each, image_max, tiny
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.operators import gradient
from rlrp_torch.operators.differences import Spacing, divergence, zero_field
from rlrp_torch.operators.fourier import FourierFilter, laplacian_gain
from rlrp_torch.operators.laplace import quickest_solver
from rlrp_torch.operators.neighbourhoods import local_mean, local_median
from rlrp_torch.operators.power import PowerBound, power_bound
from rlrp_torch.solvers.gap import Duals
from rlrp_torch.solvers.iterations.base import (
    Iteration,
    Steps,
    bound_step,
    bounded_exp,
    extrapolate_multiplier,
    or_zeros,
    predict_multiplier,
    shift_share,
)
from rlrp_torch.solvers.iterations.step_rules import ADMMRule
from rlrp_torch.solvers.iterations.sweep_rules import ADMM_SWEEPS
from rlrp_torch.solvers.iterations.sweeps import Prox
from rlrp_torch.solvers.problem import Problem

# Keeps the joint step regular under a kernel that sums to zero.
_LEAST_POWER = 1e-4


@dataclass(frozen=True)
class ADMMState:
    """ũ and w, which are the result; u and v; the multipliers λ₁ to λ₄; the prior's memory."""

    cartoon: Tensor
    texture: Tensor
    cartoon_base: Tensor
    texture_base: Tensor
    field_multiplier: Tensor
    data_multiplier: Tensor
    texture_multiplier: Tensor
    memory: Any = None
    bound_multiplier: Tensor | None = None


@dataclass(frozen=True)
class ADMMSteps(Steps):
    """A penalty for each constraint, the relaxation, and the filter that stands for ΦᵀΦ."""

    field_penalty: Tensor
    data_penalty: Tensor
    texture_penalty: Tensor
    power: PowerBound
    bound_ratio: Tensor | None = None  # d₄ / d₁

    def adjusted(self, offsets: Tensor) -> "ADMMSteps":
        return replace(
            self,
            field_penalty=self.field_penalty * bounded_exp(offsets[0]),
            data_penalty=self.data_penalty * bounded_exp(offsets[1]),
            texture_penalty=self.texture_penalty * bounded_exp(offsets[2]),
            gamma=2 * shift_share(self.gamma / 2, offsets[3]),
        )


class ADMMIteration(Iteration[ADMMState, ADMMSteps]):
    """One relaxed ADMM iteration for min τ|y| + loss(z - b) + μ prior(w).

    The constraints ∇u = y, Φ(u + v) = z and v = w have penalties d₁, d₂ and d₃:

        1. y = shrink(∇u + λ₁/d₁, τ/d₁)                   λ̃₁ = λ₁ + d₁(∇u - y)
           z = b + prox_ρ(Φ(u + v) - b + λ₂/d₂, 1/d₂)     λ̃₂ = λ₂ + d₂(Φ(u + v) - z)
           w = SVT(v + λ₃/d₃, μ/d₃)                       λ̃₃ = λ₃ + d₃(v - w)
        2. λ̄ = 2λ̃ - λ
        3. ⎡ d₁L + d₂Q   d₂Q      ⎤ ⎡ u - ũ ⎤   ⎡ ∇ᵀλ̄₁ + Φᵀλ̄₂ ⎤
           ⎣ d₂Q         d₃ + d₂Q ⎦ ⎣ v - ṽ ⎦ = ⎣   λ̄₃ + Φᵀλ̄₂ ⎦
        4. x = x - γ(x - x̃) for each x of u, v, λ₁, λ₂ and λ₃

    With L = ∇ᵀ∇ and Q = ΦᵀΦ, step 3 minimises the augmented Lagrangian in u and v together, by one
    2 × 2 system a frequency. Where no transform diagonalises those two, L and Q are filters that
    bound them from above, which adds a proximal term. It converges for any penalties and 0 < γ < 2.

    Bounds add the constraint u + v = x, with x clamped to them, and its own d₄ and λ₄. Step 3 then
    has d₂Q + d₄ for d₂Q, and Φᵀλ̄₂ + λ̄₄ for Φᵀλ̄₂.
    """

    state_type = ADMMState

    def __init__(
        self,
        *,
        penalties: tuple[Weight, Weight, Weight] | None = None,
        gamma: float | None = None,
        sweeps: int | None = 1,
    ) -> None:
        super().__init__(ADMMRule(), ADMM_SWEEPS, gamma, sweeps, own_steps=penalties is not None)
        if penalties is not None:
            if not isinstance(penalties, tuple | list) or len(penalties) != 3:
                raise ValueError(f"penalties must be the three (d1, d2, d3), not {penalties!r}")
            for penalty in penalties:
                check_weight("each of penalties", penalty)
        self.penalties = penalties

    def start(self, problem: Problem, guess: Tensor, *, paper: bool = False) -> ADMMState:
        if paper and problem.shows(guess):
            guess = problem.observed
        elif not paper:
            # An iteration takes no more than τ/d₁ off a gradient, so noise would leave slowly.
            smoothing = self.step_rule.expected_smoothing(problem, guess)
            guess = guess.lerp(local_mean(local_median(guess)), smoothing)
        return self.resume(problem, guess, torch.zeros_like(guess))

    def resume(self, problem: Problem, cartoon: Tensor, texture: Tensor) -> ADMMState:
        return ADMMState(
            cartoon.clone(),
            texture.clone(),
            cartoon.clone(),
            texture.clone(),
            zero_field(cartoon),
            torch.zeros_like(problem.observed),
            torch.zeros_like(texture),
        )

    def plain_steps(self, problem: Problem, like: Tensor, earlier: ADMMSteps | None) -> ADMMSteps:
        boundary = problem.terms.boundary
        power = earlier.power if earlier else power_bound(problem.operator, like, boundary)
        peak = image_max(power.gain).clamp_min(tiny(like))
        power = replace(power, gain=torch.maximum(power.gain, _LEAST_POWER * peak))
        d1, d2, d3, gamma = self.step_rule.steps(problem, like, power.gain)
        if self.penalties is not None:
            d1, d2, d3 = (per_image("penalties", penalty, like) for penalty in self.penalties)
        gamma = gamma if self.gamma is None else per_image("gamma", self.gamma, like)
        ratio = bound_step(problem, torch.full_like(d1, self.step_rule.bound_share))
        return ADMMSteps(d1, d2, d3, power, bound_ratio=ratio, gamma=gamma)

    def sweep(
        self, state: ADMMState, problem: Problem, steps: ADMMSteps, prox: Prox, work: Workspace
    ) -> ADMMState:
        """The numbers are the steps above. Steps 2 and 4 follow each λ̃, to free its buffer."""
        u, v = state.cartoon_base, state.texture_base
        lambda1, lambda2 = state.field_multiplier, state.data_multiplier
        lambda3 = state.texture_multiplier
        terms, tau, mu = problem.terms, problem.weights.tau, problem.weights.mu
        phi, b = problem.operator_for(u, work), problem.observed
        d1, d3, gamma = steps.field_penalty, steps.texture_penalty, steps.gamma
        grid = terms.boundary, terms.spacing
        plus, minus = work.add_scaled, work.subtract_scaled
        field, data = work.buffer("field", lambda1), work.buffer("data", lambda2)
        image, spare = work.buffer("image", u), work.buffer("spare", u)

        # 1. By Moreau's identity, λ̃₁ is a projection and λ̃₂ a slope, so y and z are not formed.
        a1 = plus(lambda1, d1.unsqueeze(1), gradient(u, *grid, out=field), into=field)
        lambda1_tilde = terms.variation.dual_prox(a1, tau, d1, work)
        lambda1_bar, lambda1 = extrapolate_multiplier(
            lambda1, lambda1_tilde, gamma.unsqueeze(1), work
        )

        whole, lambda4, lambda4_bar = torch.add(u, v, out=image), None, None
        if problem.bounds is not None and steps.bound_ratio is not None:
            lambda4 = or_zeros(state.bound_multiplier, u)
            lambda4_tilde = problem.bounds.push(lambda4, whole, steps.bound_ratio * d1, work)
            lambda4_bar, lambda4 = extrapolate_multiplier(lambda4, lambda4_tilde, gamma, work)

        seen = phi.A(whole)
        step = work.keep("data step", lambda: for_each(_data_step(steps), b))
        a2 = plus(torch.sub(seen, b, out=data), step, lambda2, into=data)
        lambda2_tilde = problem.slope(problem.loss_near(seen), a2, step, work)
        lambda2_bar, lambda2 = extrapolate_multiplier(
            lambda2, lambda2_tilde, for_each(gamma, b), work
        )

        a3 = torch.addcdiv(v, lambda3, d3, out=spare)
        w, memory = prox(a3, work.keep("threshold", lambda: mu / d3), state.memory, work)
        if work.reuse:
            w = state.texture.copy_(w)  # The prox may have answered with one of the buffers.
        residual3 = torch.sub(w, v, out=spare)
        lambda3_bar, lambda3 = predict_multiplier(lambda3, d3, residual3, gamma, work)

        # 3. Solve for both parts.
        pull = phi.A_adjoint(lambda2_bar)
        if lambda4_bar is not None:
            pull = torch.add(lambda4_bar, pull, out=work.over(lambda4_bar))
        for_u = divergence(lambda1_bar, *grid, out=image)
        for_u = torch.sub(pull, for_u, out=image)
        for_v = torch.add(lambda3_bar, pull, out=spare)
        joint = work.keep("joint step", lambda: _JointStep(u, steps, terms.spacing, work))
        du, force = joint.solve(for_u, for_v, work, out=work.over(state.cartoon))
        u_tilde = torch.sub(u, du, out=work.over(du))

        # 4. Relax.
        u, v = work.relax(u, u_tilde, gamma), minus(v, gamma / joint.stiffness, force, into=v)
        return ADMMState(u_tilde, w, u, v, lambda1, lambda2, lambda3, memory, lambda4)

    def multipliers(self, state: ADMMState, problem: Problem) -> Duals:
        return Duals(state.field_multiplier, state.data_multiplier, state.bound_multiplier)


def _data_step(steps: ADMMSteps) -> Tensor:
    """1/d₂, which is longer at the pixels that the bound on ΦᵀΦ counts only in part."""
    weights = steps.power.weights
    return 1 / (steps.data_penalty if weights is None else steps.data_penalty * weights)


class _JointStep:
    """Step 3. Cramer's rule gives u's change, and one of the equations then gives v's."""

    def __init__(self, like: Tensor, steps: ADMMSteps, spacing: Spacing, work: Workspace) -> None:
        self.d1, self.d3, basis = steps.field_penalty, steps.texture_penalty, steps.power.basis
        self.grid = basis, spacing
        self.q = steps.data_penalty * steps.power.gain
        if steps.bound_ratio is not None:
            self.q = self.q + steps.bound_ratio * self.d1
        self.uniform = self.q.shape[-2:] == (1, 1)
        self.share = self.q / (self.d3 + self.q)
        self.stiffness = self.d3 + self.q if self.uniform else self.d3
        self.filter: Callable[..., Tensor]
        if self.uniform:
            self.filter = quickest_solver(like, basis, self.d3 * self.share, self.d1, work, spacing)
        else:
            inverse = 1 / (self.d1 * laplacian_gain(like, *self.grid) + self.d3 * self.share)
            self.filter = FourierFilter(like, basis, [inverse, -self.share * inverse])

    def solve(
        self, for_u: Tensor, for_v: Tensor, work: Workspace, out: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """u - ũ, and a force: v - ṽ times a stiffness. It may overwrite the right-hand sides."""
        if self.uniform:
            rhs = work.subtract_scaled(for_u, self.share, for_v, into=for_u)
            du = self.filter(rhs, out=out)
            return du, work.subtract_scaled(for_v, self.q, du, into=for_v)
        # The difference of the two equations has no Q, and so saves an inverse transform.
        du = self.filter(for_u, for_v, out=out)
        force = torch.sub(for_v, for_u, out=work.over(for_v))
        field = work.buffer("field", du.unsqueeze(1).expand(-1, du.dim() - 2, *du.shape[1:]))
        bend = divergence(gradient(du, *self.grid, out=field), *self.grid, out=work.over(for_u))
        return du, work.subtract_scaled(force, self.d1, bend, into=force)
