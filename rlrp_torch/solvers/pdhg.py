"""The primal-dual hybrid gradient method: Algorithm 2 of Tang and He."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_weight, per_image
from rlrp_torch._support.tensors import has_values, tiny
from rlrp_torch._support.warning import warn_caller
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.operators import gradient, gradient_adjoint, norm_bound
from rlrp_torch.solvers.layer import Layer, bounded_exp, check_relaxation, shift_share
from rlrp_torch.solvers.problem import Problem
from rlrp_torch.solvers.step_rules import quick_pdhg_steps

# The share of the step condition's budget that automatic steps use.
_LOAD = 0.99
_GRADIENT_NORM_SQUARED = 8


@dataclass(frozen=True)
class PDHGState:
    """u and v; the points from which they were reached; the duals p and q; the prior's memory."""

    cartoon: Tensor
    texture: Tensor
    cartoon_base: Tensor
    texture_base: Tensor
    field_dual: Tensor
    data_dual: Tensor
    memory: Any = None


@dataclass(frozen=True)
class PDHGSteps:
    """A σ for each dual, an η for each part, the relaxation, and a bound on ‖Φ‖²."""

    field_sigma: Tensor
    data_sigma: Tensor
    cartoon_eta: Tensor
    texture_eta: Tensor
    gamma: Tensor
    operator_norm_squared: Tensor

    def load(self) -> Tensor:
        """A bound on ‖√σ K √η‖², which must stay below 1: the top eigenvalue of a 2 × 2 matrix."""
        data = self.data_sigma * self.operator_norm_squared
        cartoon = (_GRADIENT_NORM_SQUARED * self.field_sigma + data) * self.cartoon_eta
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


class PDHGLayer(Layer[PDHGState, PDHGSteps]):
    """One relaxed PDHG iteration for the saddle point of ⟨p, ∇u⟩ + ⟨q, Φ(u + v) - b⟩ + ...

    With (ū, v̄) = 2(u, v) - (u₀, v₀), where u₀ and v₀ are the bases:

        p̃ = p + σ_p ∇ū, cut to length τ       q̃ = prox_loss*(q + σ_q(Φ(ū + v̄) - b))
        p, q, u₀ and v₀ each move γ times the way to p̃, q̃, u and v
        u = u₀ - η_u(∇ᵀp + Φᵀq)               v = prox(v₀ - η_v Φᵀq)

    It converges for 0 < γ < 2 and ‖√σ K √η‖ < 1, where K = [∇ 0; Φ Φ]. The paper has γ = 1, one
    σ and one η, which is what giving `sigma` or `eta` selects.
    """

    def __init__(
        self, *, sigma: Weight | None = None, eta: Weight | None = None, gamma: float | None = None
    ) -> None:
        super().__init__()
        for name, value in (("sigma", sigma), ("eta", eta)):
            if value is not None:
                check_weight(name, value)
        check_relaxation(gamma)
        self.sigma, self.eta, self.gamma = sigma, eta, gamma

    def start(self, problem: Problem, guess: Tensor, *, paper: bool = False) -> PDHGState:
        if paper and guess.shape == problem.observed.shape:
            guess = problem.observed
        return self.resume(problem, guess, torch.zeros_like(guess))

    def resume(self, problem: Problem, cartoon: Tensor, texture: Tensor) -> PDHGState:
        return PDHGState(
            cartoon.clone(),
            texture.clone(),
            cartoon.clone(),
            texture.clone(),
            cartoon.new_zeros(len(cartoon), 2, *cartoon.shape[1:]),
            torch.zeros_like(problem.observed),
        )

    def steps(self, problem: Problem, like: Tensor) -> PDHGSteps:
        norm_squared = norm_bound(problem.operator, like).square().clamp_min(tiny(like))
        one = torch.ones_like(norm_squared)
        if self.sigma is None and self.eta is None:
            steps = PDHGSteps(*quick_pdhg_steps(problem, like, norm_squared), norm_squared)
            steps = steps.with_load(_LOAD)
            return steps if self.gamma is None else replace(steps, gamma=self.gamma * one)
        # ‖K‖² is the load of unit steps.
        k_squared = PDHGSteps(one, one, one, one, one, norm_squared).load()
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
        return PDHGSteps(sigma, sigma, eta, eta, (self.gamma or 1.0) * one, norm_squared)

    def forward(
        self, state: PDHGState, problem: Problem, steps: PDHGSteps, work: Workspace = FRESH
    ) -> PDHGState:
        terms, weights, operator, gamma = (
            problem.terms,
            problem.weights,
            problem.operator,
            steps.gamma,
        )
        u, v, u0, v0 = state.cartoon, state.texture, state.cartoon_base, state.texture_base
        p, q = state.field_dual, state.data_dual
        field, image, spare = (
            work.buffer("field", p),
            work.buffer("image", u),
            work.buffer("spare", u),
        )
        data, add = work.buffer("data", q), work.add_scaled

        ahead = torch.lerp(u0, u, 2.0, out=image)
        point = gradient(ahead, terms.boundary, out=field)
        point = add(p, steps.field_sigma.unsqueeze(1), point, field)
        next_p = terms.variation.project(point, weights.tau, work)
        p = torch.lerp(p, next_p, gamma.unsqueeze(1), out=work.over(p))

        # By Moreau's identity, the conjugate's prox at σx is the loss's slope at x for step 1/σ.
        seen = operator.A(torch.add(ahead, torch.lerp(v0, v, 2.0, out=spare), out=image))
        step = 1 / steps.data_sigma
        point = add(torch.sub(seen, problem.observed, out=data), step, q, data)
        next_q = problem.slope(problem.loss_near(seen), point, step, work)
        q = torch.lerp(q, next_q, gamma, out=work.over(q))

        u0 = torch.lerp(u0, u, gamma, out=work.over(u0))
        v0 = torch.lerp(v0, v, gamma, out=work.over(v0))
        pull = operator.A_adjoint(q)
        descent = torch.add(gradient_adjoint(p, terms.boundary, out=image), pull, out=image)
        u = add(u0, -steps.cartoon_eta, descent, u)
        point = add(v0, -steps.texture_eta, pull, spare)
        v, memory = terms.prior.prox(point, steps.texture_eta * weights.mu, state.memory, work)
        if work.reuse:
            # The prox may have answered with one of the buffers.
            v = state.texture.copy_(v)
        return PDHGState(u, v, u0, v0, p, q, memory)

    def multipliers(self, state: PDHGState, problem: Problem) -> tuple[Tensor, Tensor]:
        return state.field_dual, state.data_dual
