"""Choose τ, μ and c from the observation alone. `Constants` explains the numbers."""

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, per_image
from rlrp_torch._support.tensors import fixed_draw, has_values, tiny
from rlrp_torch.core.result import Decomposition, Weights
from rlrp_torch.noise import statistics
from rlrp_torch.noise.estimate import Noise, noise_of
from rlrp_torch.noise.statistics import ramp
from rlrp_torch.operators import (
    Identity,
    Operator,
    first_guess,
    gradient,
    norm_bound,
    pixel_weights,
)
from rlrp_torch.solvers.classical import PPS
from rlrp_torch.solvers.constants import FITTED, USUAL_NOISE, Constants
from rlrp_torch.solvers.pilot import Pilot, PilotedWeights, quickest_form
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.terms import LowRank, TotalVariation

_PILOT_ITERATIONS = 7
_LARGEST_CORRECTION = 0.4
# The pilot's findings on a typical photograph, and the slope up to which variation is shading.
_USUAL_SHADING, _USUAL_VARIATION, _SHADING_SLOPE = -3.1, -1.9, 0.1
# The pilot measures slopes in units of the noise, or of this share of the contrast.
_LEAST_SLOPE_UNIT = 0.02
# Under the lightest tails c is this many times wider, so that no residual is an outlier.
_WIDEST_C = 1e3
_LEAST_TAU_OVER_MU = 0.1
# From the first to the second of these shares of noise passed, the priors must fill in detail.
_RECOVERING = (0.98, 0.9)


def choose_weights(
    observed: Tensor,
    operator: Operator,
    terms: Terms | None = None,
    noise: Noise | Weight | None = None,
    contrast: Weight | None = None,
    constants: Constants = FITTED,
) -> Weights:
    """τ, μ and c as (N, 1, 1, 1), for a checked (N, C, H, W) observation."""
    terms, k, kind = terms or Terms.named(), constants, noise_of(observed, operator, noise)
    if contrast is None:
        contrast = statistics.contrast(observed, operator)
    contrast, guess = per_image("contrast", contrast, observed), first_guess(operator, observed)
    # A channel has a say in proportion to its noise, so that an empty one has none.
    say = kind.by_channel + tiny(observed)
    say = say / say.mean(1, keepdim=True)
    tails, prominence, grain = kind.tails, _mean(say * kind.prominence), _mean(say * kind.grain)
    grain_power = k.grain_power + tails**2 * (k.heavy_grain_power - k.grain_power)
    level = _mean(say * kind.by_channel) * grain**grain_power
    noisiness = level / contrast / USUAL_NOISE
    faint = ramp(level / contrast, k.noisy_noise, k.clean_noise)
    gain, passed = _noise_passed(operator, observed, guess)
    working = torch.maximum(tails, ramp(passed, *_RECOVERING))
    least_mu = contrast * k.impulse_mu**working * k.least_mu ** (1 - working)

    # Stronger noise hides more detail, so the weights grow a little faster than the noise.
    tau = k.heavy_tau * level * noisiness**k.heavy_tau_power
    mu = torch.hypot(k.heavy_mu * level * noisiness**k.heavy_mu_power, least_mu)
    c = torch.hypot(k.heavy_c * level, k.impulse_c * contrast)
    pilot = None
    if terms.prior.unbiased:
        # The texture then holds the detail at no cost, so the threshold sits at the noise's edge.
        share = k.unbiased_mu if terms.loss.convex else k.unbiased_redescending_mu
        edge = share * level * noisiness.clamp_min(1) ** k.heavy_mu_power
        edge = edge * (k.light_mu / k.heavy_mu * prominence) ** (1 - tails)
        tau = torch.minimum(k.unbiased_tau * tau, k.unbiased_most_tau * level)
        mu, c = torch.hypot(edge, least_mu), k.unbiased_c * c
    else:
        if not isinstance(operator, Identity):
            mu = k.operator_mu * mu
        elif not has_values(tails) or tails.any():
            first = Weights(tau, mu, c)
            short, pilot = _pilot(observed, first, terms, tails > 0)
            for_tau, for_mu = _corrections(observed, short, first, level, contrast, say, k)
            tau, mu = tau * for_tau, mu * for_mu
        # Where the picture's own detail outweighs the noise, little of either may be removed.
        # Strong grain is so like that detail that it makes the noise seem more prominent.
        removable = level * prominence ** (k.prominence_power * grain ** (1 - faint))
        # μ is no map, so it must keep the texture free of noise where that is strongest.
        peak = _mean(say * kind.variation.amax((2, 3), keepdim=True))
        tau = (k.light_tau * removable * peak**k.peak_tau_power).lerp(tau, tails)
        mu = torch.hypot(k.light_mu * removable * peak, least_mu).lerp(mu, tails)
        if not terms.loss.convex:
            tau, mu = k.redescending_weights * tau, k.redescending_weights * mu
            c = k.redescending_c * c
    c = c / tails.clamp_min(1 / _WIDEST_C)

    power = k.passed_unbiased_mu_power if terms.prior.unbiased else k.passed_mu_power
    tau, mu = tau * gain * passed**k.passed_tau_power, mu * gain * passed**power
    # The noise's singular values grow with the sides of the observation, not of the image.
    mu = mu * (observed.numel() / guess.numel()) ** 0.25
    if terms.prior.unbiased and pixel_weights(operator, guess) is None:
        # A blur leaves the noise of low frequencies whole, and what passes is never shrunk.
        mu = k.unbiased_blurred_mu * mu

    # With little noise to remove, μ / τ matters most, and it decides the split. Where detail must
    # be recovered through the operator, the ratio is only kept from emptying the texture.
    clean = ramp(prominence, k.noisy_prominence, k.clean_prominence)
    clean = clean.lerp(faint, working)
    tau = torch.maximum(tau, _LEAST_TAU_OVER_MU * passed * mu)
    excess = (mu / tau / k.clean_ratio * passed**k.passed_ratio_power).clamp_min(1) ** clean
    tau, mu = tau * excess**passed, mu / excess ** (1 - passed)
    if terms.variation.coupled:
        tau = tau * guess.shape[1] ** 0.25
    mu, c = mu * terms.prior.noise_norm(guess.shape), c * terms.loss.width
    return PilotedWeights(tau, mu, c, pilot)


def _pilot(
    observed: Tensor, first: Weights, terms: Terms, useful: Tensor
) -> tuple[Decomposition, Pilot]:
    matmul = getattr(terms.prior, "svd", None) == "matmul"
    prior = quickest_form(LowRank(svd="matmul" if matmul else "auto"))
    mu = first.mu * prior.noise_norm(observed.shape)
    solver = PPS(first.tau, mu, first.c, prior=prior, tol=0, max_iter=_PILOT_ITERATIONS)
    parts = solver.split(observed, Identity())
    return parts, Pilot(parts.state, prior, useful)


def _corrections(
    observed: Tensor,
    pilot: Decomposition,
    first: Weights,
    noise: Tensor,
    contrast: Tensor,
    say: Tensor,
    k: Constants,
) -> tuple[Tensor, Tensor]:
    """Factors on τ and μ, from a look at a short solve with the first weights."""
    unit = torch.maximum(noise, _LEAST_SLOPE_UNIT * contrast)

    # If neighbouring residuals agree, detail was removed with the noise: both weights should fall.
    residual = ((observed - pilot.restored) / first.c).clamp(-1, 1)
    leftover = _mean(say * residual * (residual.roll(1, -1) + residual.roll(1, -2)))
    # A cartoon whose variation lies in a few edges bears a larger τ than one with many small steps.
    slope = TotalVariation().length(gradient(pilot.cartoon, "reflect")) / unit
    shading = _mean(say * slope.clamp_max(_SHADING_SLOPE)).clamp_min(1e-3).log() - _USUAL_SHADING
    variation = _mean(say * slope).clamp_min(1e-3).log() - _USUAL_VARIATION

    for_tau = (
        k.pilot_tau
        + k.pilot_tau_shading * shading
        + k.pilot_tau_variation * variation
        + k.pilot_tau_leftover * leftover
        + k.pilot_tau_noisiness * (unit / contrast / USUAL_NOISE).log()
    )
    for_mu = k.pilot_mu + k.pilot_mu_shading * shading + k.pilot_mu_leftover * leftover
    return _limited(for_tau), _limited(for_mu)


def _noise_passed(operator: Operator, observed: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """‖Φ‖, and the share of it by which a measurement's noise reaches the image through Φᵀ."""
    gain = norm_bound(operator, guess).clamp_min(tiny(observed))
    if isinstance(operator, Identity):
        return gain, gain
    white = fixed_draw(torch.randn, observed)
    reached = operator.A_adjoint(white.expand_as(observed).contiguous())
    energy = _mean(reached.square()) * (reached.numel() / observed.numel())
    return gain, (energy.sqrt() / gain).clamp(0.02, 1)


def _limited(log_factor: Tensor) -> Tensor:
    return torch.exp(_LARGEST_CORRECTION * torch.tanh(log_factor / _LARGEST_CORRECTION))


def _mean(images: Tensor) -> Tensor:
    return images.mean((1, 2, 3), keepdim=True)
