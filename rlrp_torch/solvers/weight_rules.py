"""Choose τ, μ and c from the observation alone.

The constants were fitted on training photographs and synthetic scenes, for the SNR of the
restored image and, with a lesser weight, the error of the cartoon.
"""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import tiny
from rlrp_torch.core.result import Weights
from rlrp_torch.noise import first_rule as noise_level
from rlrp_torch.operators import (
    Identity,
    Operator,
    first_guess,
    gradient,
    norm_bound,
    pixel_weights,
)
from rlrp_torch.solvers.classical import PPS
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.terms import LowRank, TotalVariation

# Noise over contrast, for Student-t noise of scale 0.1 on a typical photograph.
_USUAL_NOISE = 0.17
# Below the first of these an image counts as clean, and above the second as noisy.
_CLEAN, _NOISY = 0.035, 0.1
# μ / (τ (√H + √W)) at which a clean image splits best.
_CLEAN_RATIO = 0.46
_PILOT_ITERATIONS = 12
_LARGEST_CORRECTION = 0.4


def choose_weights(
    observed: Tensor,
    operator: Operator,
    terms: Terms | None = None,
    noise: Tensor | None = None,
    contrast: Tensor | None = None,
) -> Weights:
    """τ, μ and c as (N, 1, 1, 1), for a checked (N, C, H, W) observation."""
    terms = terms or Terms.named()
    noise, contrast = noise_level.levels(observed, operator, noise, contrast)
    guess = first_guess(operator, observed)
    noisiness = noise / contrast

    # Stronger noise hides more detail, so the weights grow a little faster than the noise.
    tau = 0.4 * noise * (noisiness / _USUAL_NOISE) ** 0.33
    mu = torch.hypot(0.47 * noise * (noisiness / _USUAL_NOISE) ** 0.2, 0.004 * contrast)
    c = torch.hypot(0.55 * noise, 0.03 * contrast)
    if terms.prior.unbiased:
        # The texture then holds the detail at no cost, so the threshold sits at the noise's edge.
        share = 0.56 if terms.loss.convex else 0.48
        edge = share * noise * (noisiness / _USUAL_NOISE).clamp_min(1) ** 0.2
        tau = torch.minimum(2.25 * tau, 0.9 * noise)
        mu, c = torch.hypot(edge, 0.004 * contrast), 1.26 * c
    else:
        for_tau, for_mu = (
            _corrections(observed, Weights(tau, mu, c), noise, contrast)
            if isinstance(operator, Identity)
            else (1.0, 0.85)
        )
        tau, mu = tau * for_tau, mu * for_mu
        if not terms.loss.convex:
            # Outliers are dropped anyway, so more of the residuals can count in full.
            tau, mu, c = 1.35 * tau, 1.35 * mu, 1.8 * c
    passed: Tensor | float = 1.0
    if not isinstance(operator, Identity):
        gain, passed = _noise_passed(operator, observed, guess)
        tau = tau * gain * passed**0.85
        mu = mu * gain * passed ** (0.9 if terms.prior.unbiased else 0.5)
        # The noise's singular values grow with the sides of the observation, not of the image.
        mu = mu * (observed.numel() / guess.numel()) ** 0.25
        if terms.prior.unbiased and pixel_weights(operator, guess) is None:
            # A blur leaves the noise of low frequencies whole, and what passes is never shrunk.
            mu = 1.5 * mu

    # With little noise to remove, μ / τ matters most, and it decides the split. Where detail must
    # be recovered through the operator, the ratio is only kept from emptying the texture.
    clean = ((_NOISY - noisiness) / (_NOISY - _CLEAN)).clamp(0, 1)
    tau = torch.maximum(tau, 0.1 * passed * mu)
    excess = (mu / tau / _CLEAN_RATIO * passed**0.6).clamp_min(1) ** clean
    tau, mu = tau * excess**passed, mu / excess ** (1 - passed)
    if terms.variation.coupled:
        tau = tau * guess.shape[1] ** 0.25
    return Weights(tau, mu * terms.prior.noise_norm(guess.shape), c * terms.loss.width)


def _corrections(
    observed: Tensor, first: Weights, noise: Tensor, contrast: Tensor
) -> tuple[Tensor, Tensor]:
    """Factors on τ and μ, from a look at a short solve with the first weights."""
    unit = torch.maximum(noise, 0.02 * contrast)
    mu = first.mu * LowRank().noise_norm(observed.shape)
    pilot = PPS(first.tau, mu, first.c, tol=0, max_iter=_PILOT_ITERATIONS).split(
        observed, Identity()
    )

    # If neighbouring residuals agree, detail was removed with the noise: both weights should fall.
    residual = ((observed - pilot.restored) / first.c).clamp(-1, 1)
    leftover = _mean(residual * (residual.roll(1, -1) + residual.roll(1, -2)))
    # A cartoon whose variation lies in a few edges bears a larger τ than one with many small steps.
    slope = TotalVariation().length(gradient(pilot.cartoon, "reflect")) / unit
    shading, variation = (_mean(x).clamp_min(1e-3).log() for x in (slope.clamp_max(0.1), slope))
    noisiness = (unit / contrast / _USUAL_NOISE).log()

    for_tau = 0.76 * (shading + 3.1) - 0.54 * (variation + 1.9) - 4.5 * leftover - 0.18 * noisiness
    for_mu = -0.36 * (shading + 3.1) - 8.7 * leftover - 0.36
    return _limited(for_tau + 0.1), _limited(for_mu)


def _noise_passed(operator: Operator, observed: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """‖Φ‖, and the share of it by which a measurement's noise reaches the image through Φᵀ."""
    white = torch.randn(
        observed.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu"
    )
    reached = operator.A_adjoint(white.to(observed).expand_as(observed).contiguous())
    gain = norm_bound(operator, guess).clamp_min(tiny(observed))
    energy = _mean(reached.square()) * (reached.numel() / observed.numel())
    return gain, (energy.sqrt() / gain).clamp(0.02, 1)


def _limited(log_factor: Tensor) -> Tensor:
    return torch.exp(_LARGEST_CORRECTION * torch.tanh(log_factor / _LARGEST_CORRECTION))


def _mean(images: Tensor) -> Tensor:
    return images.mean((1, 2, 3), keepdim=True)
