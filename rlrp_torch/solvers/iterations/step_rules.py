"""Step sizes that converge quickly.

A splitting method is quickest when each step is about the distance that its variable must travel
over the size of the dual that pushes it. The first is a share of the image's contrast, and the
second is set by τ, μ or c. The rules' numbers come from a search on training images, over weights
from light to heavy. Trained networks hold offsets from these steps, and store the numbers too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rlrp_torch._support.tensors import image_max, image_mean, image_sum
from rlrp_torch.operators import known_pixels
from rlrp_torch.operators.measurements import form_of
from rlrp_torch.solvers.problem import Problem

# An unbiased shrinkage acts as a Wiener filter when its step is near 1. With a short step it
# becomes a hard threshold, which rings.
_UNBIASED_STEP = 1.4
_NON_CONVEX_STEP = 0.7


class Forces(NamedTuple):
    """τ, μ and c as forces on one pixel, in units of the image's contrast."""

    tau: Tensor
    mu: Tensor
    c: Tensor

    @property
    def texture_share(self) -> Tensor:
        """Above 1, texture is cheap beside the cartoon, and has far to travel."""
        return self.tau / self.mu


def forces_of(problem: Problem, like: Tensor, gain: Tensor | float = 1.0) -> Forces:
    weights, unit = problem.felt_weights(), gain * problem.contrast
    if not form_of(problem.operator).picture:  # Its contrast is the image's, not the data's.
        unit = gain * unit
    try:
        norm = problem.terms.prior.noise_norm(like.shape)
    except NotImplementedError:
        norm = like.shape[-2] ** 0.5 + like.shape[-1] ** 0.5
    # Clamping first keeps an infinite weight out of the gradient.
    sizes = weights.tau, weights.mu / norm, gain * weights.c / problem.terms.loss.width
    return Forces(*((torch.minimum(size, unit) / unit).clamp_min(1e-4) for size in sizes))


def _relaxation(problem: Problem, gamma: float, like: Tensor) -> Tensor:
    # Over-relaxing makes a redescending loss swap its outliers back and forth.
    return torch.full_like(like, gamma if problem.terms.loss.convex else 1.0)


class PPSRule(NamedTuple):
    field: float = 14.0
    texture: float = 0.035
    image: float = 0.25
    gamma: float = 1.6
    unbiased: float = _UNBIASED_STEP
    non_convex: float = _NON_CONVEX_STEP

    def steps(self, problem: Problem, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The steps of y, v and z, and γ."""
        forces = forces_of(problem, like)
        share = forces.texture_share.clamp(0.5, 4)
        field = 1 / (self.field * share * forces.tau)
        texture = self.texture * share / forces.mu
        image = (self.image / forces.c).clamp_min(1)
        if problem.terms.prior.unbiased:
            field, texture, image = field / 2, torch.full_like(field, self.unbiased), 2 * image
        elif not problem.terms.loss.convex:
            # The penalty must outweigh the loss's negative curvature.
            shorter = (self.non_convex / (texture + image)).clamp_max(1)
            texture, image = shorter * texture, shorter * image
        field, texture, image = (step * problem.variance for step in (field, texture, image))
        return field, texture, image, _relaxation(problem, self.gamma, field)


class PDHGRule(NamedTuple):
    field: float = 2.5
    cartoon: float = 0.022
    texture: float = 0.018
    gamma: float = 1.8
    unbiased: float = _UNBIASED_STEP
    bound_share: float = 0.15  # The bounds' share of the step condition's budget, over the data's.

    def steps(self, problem: Problem, like: Tensor, norm_squared: Tensor) -> tuple[Tensor, ...]:
        """The two σ up to a common factor, the two η, and γ."""
        forces = forces_of(problem, like, norm_squared.sqrt())
        field = (self.field * forces.tau / forces.c).clamp(0.15, 3) * norm_squared
        cartoon = self.cartoon / (forces.tau * norm_squared)
        texture = self.texture * forces.texture_share.clamp(0.1, 3) / (forces.mu * norm_squared)
        if problem.terms.prior.unbiased:
            texture = self.unbiased / norm_squared
        if problem.terms.cartoon_prior is not None:
            field, cartoon = torch.zeros_like(field), self.unbiased / norm_squared
        gamma, variance = _relaxation(problem, self.gamma, field), problem.variance
        return field, torch.ones_like(field), cartoon * variance, texture * variance, gamma


class ADMMRule(NamedTuple):
    field: float = 17.0
    field_power: float = 0.3
    data: float = 1.6
    data_power: float = 0.6
    blur_power: float = 0.23
    texture: float = 27.0
    texture_power: float = 0.45
    gamma: float = 1.6
    unbiased: float = _UNBIASED_STEP
    non_convex: float = _NON_CONVEX_STEP
    smoothing: float = 13.0
    smoothing_power: float = 1.5
    bound_share: float = 0.3  # The penalty of the bounds over that of the gradient.
    # A light that was blurred and then clipped must grow far beyond the contrast, with only its
    # halo to pull it. So it takes these shares of the penalties for the priors and for the data.
    for_clipped_lights: tuple[float, float] = (0.4, 0.05)
    # The penalty for the data also holds back all that measurements such as k-space leave unseen.
    for_measurements: float = 0.35

    def steps(self, problem: Problem, like: Tensor, power: Tensor) -> tuple[Tensor, ...]:
        """The penalties of the gradient, the data and the texture, and γ, for a bound on ΦᵀΦ."""
        peak = image_max(power)
        forces = forces_of(problem, like, peak.sqrt())
        passed = image_mean(power) / peak
        picture = form_of(problem.operator).picture
        known = known_pixels(problem.operator, problem.observed) if picture else None
        seen = 1.0 if known is None else image_sum(known).to(like).div(known[0].numel()).sqrt()
        c, share = forces.c.clamp_max(0.3), forces.texture_share.clamp(0.1, 10)
        robustness = (forces.tau / c).clamp(0.01, 10) ** self.field_power
        field = self.field * peak * forces.tau * robustness / seen
        data = self.data * c**self.data_power * seen / passed**self.blur_power
        texture = self.texture * peak * forces.mu / share**self.texture_power
        if problem.terms.prior.unbiased:
            texture = peak / self.unbiased
        if not picture:
            data = self.for_measurements * data
        elif problem.bounds and problem.censored is not None and power.shape[-1] > 1:
            lit = image_max(problem.censored).clamp_min(0)
            for_priors, for_data = (share**lit for share in self.for_clipped_lights)
            field, data, texture = for_priors * field, for_data * data, for_priors * texture
        if not problem.terms.loss.convex:
            data = data.clamp_min(1 / self.non_convex)
        field, data, texture = (penalty / problem.variance for penalty in (field, data, texture))
        return field, data, texture, _relaxation(problem, self.gamma, field)

    def expected_smoothing(self, problem: Problem, like: Tensor) -> Tensor:
        """About how much of the finest detail the cartoon will lack, from 0 to 1."""
        forces = forces_of(problem, like)
        odds = self.smoothing * (forces.tau / forces.c.clamp_max(0.3)) ** self.smoothing_power
        return odds / (1 + odds)
