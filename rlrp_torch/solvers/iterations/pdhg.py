"""The primal-dual hybrid gradient method: Algorithm 2 of Tang and He."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_weight, per_image
from rlrp_torch._support.tensors import for_each, has_values, tiny
from rlrp_torch._support.warning import warn_caller
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.operators import gradient, gradient_adjoint, norm_bound
from rlrp_torch.operators.differences import directions, zero_field
from rlrp_torch.solvers.gap import Duals
from rlrp_torch.solvers.iterations.base import (
    Iteration,
    Steps,
    bound_step,
    bounded_exp,
    or_zeros,
    shift_share,
)
from rlrp_torch.solvers.iterations.step_rules import PDHGRule
from rlrp_torch.solvers.iterations.sweep_rules import PDHG_SWEEPS
from rlrp_torch.solvers.iterations.sweeps import Prox
from rlrp_torch.solvers.problem import Problem

# The share of the step condition's budget that automatic steps use.
_LOAD = 0.99


@dataclass(frozen=True)
class PDHGState:
    """u and v; the points from which they were reached; the duals λ₁ to λ₃; the prior's memory."""

    cartoon: Tensor
    texture: Tensor
    cartoon_base: Tensor
    texture_base: Tensor
    field_dual: Tensor
    data_dual: Tensor
    memory: Any = None
    bound_dual: Tensor | None = None


@dataclass(frozen=True)
class PDHGSteps(Steps):
    """A σ for each dual, an η for each part, the relaxation, and bounds on ‖Φ‖² and ‖∇‖²."""

    field_sigma: Tensor
    data_sigma: Tensor
    cartoon_eta: Tensor
    texture_eta: Tensor
    operator_norm_squared: Tensor
    gradient_norm_squared: float
    bound_ratio: Tensor | None = None  # σ₃ / σ₂

    def load(self) -> Tensor:
        """A bound on ‖√σ K √η‖², which must stay below 1: the top eigenvalue of a 2 × 2 matrix."""
        data = self.data_sigma * self.operator_norm_squared
        if self.bound_ratio is not None:
            data = data + self.data_sigma * self.bound_ratio
        cartoon = (self.gradient_norm_squared * self.field_sigma + data) * self.cartoon_eta
        texture = data * self.texture_eta
        mixed = data * self.cartoon_eta * texture
        return (cartoon + texture) / 2 + ((cartoon - texture).square() / 4 + mixed).sqrt()

    def with_load(self, load: Tensor | float) -> "PDHGSteps":
        """The same steps, with both σ scaled to reach this load."""
        factor = load / self.load()
        return replace(
            self, field_sigma=factor * self.field_sigma, data_sigma=factor * self.data_sigma
        )

    def adjusted(self, offsets: Tensor) -> "PDHGSteps":
        return replace(
            self,
            cartoon_eta=self.cartoon_eta * bounded_exp(offsets[0]),
            texture_eta=self.texture_eta * bounded_exp(offsets[1]),
            data_sigma=self.data_sigma * bounded_exp(offsets[2]),
            gamma=2 * shift_share(self.gamma / 2, offsets[3]),
        ).with_load(self.load())


class PDHGIteration(Iteration[PDHGState, PDHGSteps]):
    """One relaxed PDHG iteration for the saddle point of ⟨λ₁, ∇u⟩ + ⟨λ₂, Φ(u + v) - b⟩ + ...

    With u₀ and v₀ the iterates before u and v:

        1. ū = 2u - u₀                          v̄ = 2v - v₀
        2. λ̃₁ = Clip_τ(λ₁ + σ₁∇ū)               λ̃₂ = prox_ρ*(λ₂ + σ₂(Φ(ū + v̄) - b), σ₂)
        3. λ₁, λ₂, u₀ and v₀ each move γ times the way to λ̃₁, λ̃₂, u and v
        4. u = u₀ - η_u(∇ᵀλ₁ + Φᵀλ₂)            v = SVT(v₀ - η_v Φᵀλ₂, η_v μ)

    The paper ends an iteration with step 1. It has one σ, one η and γ = 1, so that step 3 only
    renames; giving `sigma` or `eta` selects that. It converges for 0 < γ < 2 and ‖√σ K √η‖ < 1,
    where K = [∇ 0; Φ Φ]. With another prior for the cartoon there is no λ₁, and u is that prior's
    prox at u₀ - η_u Φᵀλ₂.

    Bounds add the row [I I] to K. Its dual λ₃ is updated as λ₂ is, and joins Φᵀλ₂ in step 4.
    """

    takes_cartoon_prior = True
    state_type = PDHGState

    def __init__(
        self,
        *,
        sigma: Weight | None = None,
        eta: Weight | None = None,
        gamma: float | None = None,
        sweeps: int | None = 1,
    ) -> None:
        super().__init__(
            PDHGRule(), PDHG_SWEEPS, gamma, sweeps, own_steps=sigma is not None or eta is not None
        )
        for name, value in (("sigma", sigma), ("eta", eta)):
            if value is not None:
                check_weight(name, value)
        self.sigma, self.eta = sigma, eta

    def start(self, problem: Problem, guess: Tensor, *, paper: bool = False) -> PDHGState:
        if paper and problem.shows(guess):
            guess = problem.observed
        return self.resume(problem, guess, torch.zeros_like(guess))

    def resume(self, problem: Problem, cartoon: Tensor, texture: Tensor) -> PDHGState:
        return PDHGState(
            cartoon.clone(),
            texture.clone(),
            cartoon.clone(),
            texture.clone(),
            zero_field(cartoon),
            torch.zeros_like(problem.observed),
        )

    def plain_steps(self, problem: Problem, like: Tensor, earlier: PDHGSteps | None) -> PDHGSteps:
        if earlier is None:
            norm_squared = norm_bound(problem.operator, like).square().clamp_min(tiny(like))
        else:
            norm_squared = earlier.operator_norm_squared
        one = torch.ones_like(norm_squared)
        norms = norm_squared, sum(4 * f**2 for _, f in directions(like, problem.terms.spacing))
        if self.sigma is None and self.eta is None:
            sigma1, sigma2, eta_u, eta_v, gamma = self.step_rule.steps(problem, like, norm_squared)
            ratio = bound_step(problem, self.step_rule.bound_share * norm_squared)
            steps = PDHGSteps(sigma1, sigma2, eta_u, eta_v, *norms, bound_ratio=ratio, gamma=gamma)
            steps = steps.with_load(_LOAD)
            return steps if self.gamma is None else replace(steps, gamma=self.gamma * one)
        # ‖K‖² is the load of unit steps.
        ratio = bound_step(problem, one)
        k_squared = PDHGSteps(one, one, one, one, *norms, bound_ratio=ratio, gamma=one).load()
        sigma, eta = (
            None if step is None else per_image(name, step, like)
            for name, step in (("sigma", self.sigma), ("eta", self.eta))
        )
        if sigma is None:
            assert eta is not None
            sigma = _LOAD / (k_squared * eta)
        elif eta is None:
            eta = _LOAD / (k_squared * sigma)
        elif has_values(like) and (load := float((sigma * eta * k_squared).max())) >= 1:
            warn_caller(
                f"PDHG may diverge: the steps give sigma·eta·‖K‖² = {load:.3g}, which should be "
                "below 1; leave sigma or eta out to have it chosen"
            )
        gamma = (self.gamma or 1.0) * one
        return PDHGSteps(sigma, sigma, eta, eta, *norms, bound_ratio=ratio, gamma=gamma)

    def sweep(
        self, state: PDHGState, problem: Problem, steps: PDHGSteps, prox: Prox, work: Workspace
    ) -> PDHGState:
        """The numbers are the steps above."""
        u, v, u0, v0 = state.cartoon, state.texture, state.cartoon_base, state.texture_base
        lambda1, lambda2 = state.field_dual, state.data_dual
        terms, tau, mu = problem.terms, problem.weights.tau, problem.weights.mu
        phi, b = problem.operator_for(u, work), problem.observed
        sigma1, sigma2 = steps.field_sigma.unsqueeze(1), steps.data_sigma
        eta_u, eta_v, gamma = steps.cartoon_eta, steps.texture_eta, steps.gamma
        grid = terms.boundary, terms.spacing
        plus, minus = work.add_scaled, work.subtract_scaled
        field, data = work.buffer("field", lambda1), work.buffer("data", lambda2)
        image, spare = work.buffer("image", u), work.buffer("spare", u)

        # 1. Extrapolate.
        u_bar = torch.lerp(u0, u, 2.0, out=image)
        v_bar = torch.lerp(v0, v, 2.0, out=spare)

        # 2. Update the duals.
        if terms.cartoon_prior is None:
            a1 = plus(lambda1, sigma1, gradient(u_bar, *grid, out=field), into=field)
            lambda1_tilde = terms.variation.dual_prox(a1, tau, steps.field_sigma, work)
        else:
            lambda1 = lambda1_tilde = torch.zeros_like(lambda1)

        whole, lambda3 = torch.add(u_bar, v_bar, out=image), None
        if problem.bounds is not None and steps.bound_ratio is not None:
            lambda3 = or_zeros(state.bound_dual, u)
            lambda3_tilde = problem.bounds.push(lambda3, whole, steps.bound_ratio * sigma2, work)
            lambda3 = work.relax(lambda3, lambda3_tilde, gamma)

        # By Moreau's identity, prox_ρ*(σa, σ) is the slope of ρ at prox_ρ(a, 1/σ).
        seen, step = phi.A(whole), for_each(1 / sigma2, b)
        a2 = plus(torch.sub(seen, b, out=data), step, lambda2, into=data)
        lambda2_tilde = problem.slope(problem.loss_near(seen), a2, step, work)

        # 3. Relax.
        lambda1 = work.relax(lambda1, lambda1_tilde, gamma.unsqueeze(1))
        lambda2 = work.relax(lambda2, lambda2_tilde, for_each(gamma, b))
        u0, v0 = work.relax(u0, u, gamma), work.relax(v0, v, gamma)

        # 4. Update the primal variables.
        grad_t_lambda1 = gradient_adjoint(lambda1, *grid, out=image)
        pull = phi.A_adjoint(lambda2)
        if lambda3 is not None:
            pull = torch.add(pull, lambda3, out=spare)
        u = minus(u0, eta_u, torch.add(grad_t_lambda1, pull, out=image), into=u)
        if terms.cartoon_prior is not None:
            u, _ = terms.cartoon_prior.prox(u, eta_u * problem.cartoon_weight(u))
        a_v = minus(v0, eta_v, pull, into=spare)
        v, memory = prox(a_v, eta_v * mu, state.memory, work)
        if work.reuse:
            v = state.texture.copy_(v)  # The prox may have answered with one of the buffers.
        return PDHGState(u, v, u0, v0, lambda1, lambda2, memory, lambda3)

    def multipliers(self, state: PDHGState, problem: Problem) -> Duals:
        return Duals(state.field_dual, state.data_dual, state.bound_dual)
