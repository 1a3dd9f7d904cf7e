"""The weights that the second release chose for white, heavy-tailed noise of one level.

With them it found the start of a solve that is not convex. A short solve, the pilot, corrected
them, and the real one continued from it.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.tensors import fixed_draw, has_values, tiny
from rlrp_torch.core.result import Decomposition, Weights
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.statistics import ramp
from rlrp_torch.operators import Identity, Operator, first_guess, gradient, norm_bound
from rlrp_torch.solvers.choice import quickest_form
from rlrp_torch.solvers.classical import PPS
from rlrp_torch.solvers.problem import Problem
from rlrp_torch.terms import LowRank, TexturePrior, TotalVariation

# The level over the contrast, for Student-t noise of scale 0.1 on a typical photograph.
_USUAL_NOISE = 0.17


@dataclass(frozen=True)
class Pilot:
    """Where the short solve ended, and the images (N, 1, 1, 1) whose weights are near its own."""

    state: Any
    prior: TexturePrior
    useful: Tensor

    def continued(self, cold: Any, problem: Problem) -> Any:
        """The state to start from, in the memory of the `cold` one."""
        share = self.useful.to(cold.cartoon.dtype)
        for field in fields(cold):
            if isinstance(ours := getattr(cold, field.name), Tensor):
                theirs = getattr(self.state, field.name)
                ours.lerp_(theirs, share.view(-1, *[1] * (ours.dim() - 1)))
        if self.state.memory is None or problem.terms.prior != self.prior:
            return cold
        return replace(cold, memory=self.state.memory.handed_over(self.useful))


def piloted_weights(
    observed: Tensor, operator: Operator, noise: Noise, contrast: Tensor
) -> tuple[Weights, Pilot | None]:
    """For the paper's model. The noise is that of the first rule, or has a level of zero."""
    level, tails = noise.overall, noise.tails
    least_mu = contrast * 0.004**tails * 0.0003 ** (1 - tails)
    guess, noisiness = first_guess(operator, observed), level / contrast / _USUAL_NOISE
    tau = 0.4 * level * noisiness**0.33
    mu = torch.hypot(0.47 * level * noisiness**0.2, least_mu)
    c, norm = torch.hypot(0.55 * level, 0.03 * contrast), LowRank().noise_norm(guess.shape)
    gain = passed = norm_bound(operator, guess).clamp_min(tiny(observed))
    pilot = None
    if isinstance(operator, Identity):
        prior = quickest_form(LowRank())
        brief = PPS(tau, mu * norm, c, sweeps=1, prior=prior, tol=0, max_iter=7)
        short = brief.split(observed, operator)
        if not has_values(tails) or tails.any():
            pilot = Pilot(short.state, prior, tails > 0)
        for_tau, for_mu = _corrections(observed, short, c, level, contrast)
        tau, mu = tau * for_tau, least_mu.lerp(mu * for_mu, tails)
    else:
        white = fixed_draw(torch.randn, observed).expand_as(observed).contiguous()
        energy = _mean(operator.A_adjoint(white).square()) * (guess.numel() / observed.numel())
        mu, passed = 0.85 * mu, (energy.sqrt() / gain).clamp(0.02, 1)
    tau, mu = tau * gain * passed**0.85, mu * gain * passed**0.5
    mu = mu * (observed.numel() / guess.numel()) ** 0.25
    tau = torch.maximum(tau, 0.1 * passed * mu)
    clean = ramp(_mean(noise.prominence), 0.7, 0.3).lerp(ramp(level / contrast, 0.1, 0.035), tails)
    excess = (mu / tau / 0.44 * passed**0.6).clamp_min(1) ** clean
    c = c / tails.clamp_min(1e-3)
    return Weights(tau * excess**passed, mu / excess ** (1 - passed) * norm, c), pilot


def _corrections(
    observed: Tensor, pilot: Decomposition, c: Tensor, level: Tensor, contrast: Tensor
) -> tuple[Tensor, Tensor]:
    """Factors on τ and μ, from the detail in the pilot's residual and its cartoon's slopes."""
    unit = torch.maximum(level, 0.02 * contrast)
    residual = ((observed - pilot.restored) / c).clamp(-1, 1)
    leftover = _mean(residual * (residual.roll(1, -1) + residual.roll(1, -2)))
    slope = TotalVariation().length(gradient(pilot.cartoon, "reflect")) / unit
    shading = _mean(slope.clamp_max(0.1)).clamp_min(1e-3).log() + 3.1
    variation = _mean(slope).clamp_min(1e-3).log() + 1.9
    noisiness = (unit / contrast / _USUAL_NOISE).log()
    for_tau = 0.03 + 0.76 * shading - 0.65 * variation - 4.5 * leftover - 0.18 * noisiness
    for_mu = -0.42 - 0.36 * shading - 8.7 * leftover
    return torch.exp(0.4 * torch.tanh(for_tau / 0.4)), torch.exp(0.4 * torch.tanh(for_mu / 0.4))


def _mean(images: Tensor) -> Tensor:
    return images.mean((1, 2, 3), keepdim=True)
