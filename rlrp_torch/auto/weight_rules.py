"""Choose τ, μ and c from the observation alone. `Constants` holds the numbers."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, per_image
from rlrp_torch._support.tensors import fixed_draw, tiny
from rlrp_torch.auto.constants import FITTED, Constants, Powers
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.learned import noise_of, prominence_of
from rlrp_torch.operators import (
    Identity,
    Operator,
    is_built_in,
    known_pixels,
    norm_bound,
    statistics,
)
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.solvers.result import Weights

Facts = Mapping[str, Tensor | float]

# The facts are measured from these, which a typical noisy photograph has: the level over the
# contrast, the prominence, and the side.
_USUAL_NOISE, _USUAL_PROMINENCE, _USUAL_SIDE = 0.1, 0.6, 256
_NOISY_TO_CLEAN = (0.6, 0.25)  # Prominences.
# Logarithms are taken of a share plus this much.
_LEAST_SHARE = 0.02
# Under the lightest tails c is this many times wider, so that no residual is an outlier.
_WIDEST_C = 1e3


class Seen(NamedTuple):
    """An observation whose channels share one unit, and what was measured on it."""

    observed: Tensor
    operator: Operator
    noise: Noise
    contrast: Tensor


def choose_weights(
    observed: Tensor,
    operator: Operator,
    terms: Terms | None = None,
    noise: Noise | Weight | None = None,
    contrast: Weight | None = None,
    constants: Constants = FITTED,
) -> Weights:
    """μ as (N, 1, 1, 1), and τ and c as maps, for a checked (N, C, H, W) observation.

    Each is a multiple of the noise level, joined to a least value that is a multiple of the
    contrast. The multiples are products of powers of the facts that `_facts` lists.
    """
    terms, k, noise = terms or Terms.named(), constants, noise_of(observed, operator, noise)
    assert noise.detail is not None
    if contrast is None:
        contrast = statistics.contrast(observed, operator)
    contrast = per_image("contrast", contrast, observed)
    like = observed if is_built_in(operator) else operator.A_adjoint(observed)
    gain = norm_bound(operator, like).clamp_min(tiny(observed))
    facts = _facts(observed, operator, terms, noise, contrast, like, gain)

    def times(powers: Powers) -> Tensor:
        return _product(powers, facts, contrast)

    # τ falls where the picture has more detail than elsewhere, since smoothing costs more there.
    here = prominence_of(noise.level, noise.detail) + _LEAST_SHARE
    local = ((here / (noise.prominence + _LEAST_SHARE)).log() * times(k.tau_locality)).exp()
    # One length over C channels is shorter than their own lengths together.
    least_tau = contrast * times(k.least_tau) * like.shape[1] ** (terms.variation.coupled / 4)
    tau = torch.hypot(noise.level * local * times(k.tau), least_tau)
    least_mu = contrast * times(k.least_mu)
    mu = torch.hypot(_mean(_channel_shares(noise) * noise.by_channel) * times(k.mu), least_mu)
    # With little noise to remove, μ / τ decides the split, so it returns to a clean image's.
    balance = ((mu / least_mu) / (_mean(tau) / least_tau)) ** (facts["splitting"] / 2)
    tau, mu = tau * balance, mu / balance
    # The noise's singular values grow with the sides of the observation, not of the image.
    mu = mu * gain * terms.prior.noise_norm(like.shape) * (observed.numel() / like.numel()) ** 0.25
    c = torch.hypot(noise.level * times(k.c), contrast * times(k.least_c)) * terms.loss.width
    # Where there is no noise, it has no tails either.
    c = c / (noise.tails * (1 - _LEAST_SHARE / here)).clamp_min(1 / _WIDEST_C)
    if not terms.loss.convex:  # Its point is to drop outliers, and any wider c would keep them all.
        c = torch.minimum(c, contrast)
    c = releasing_outliers(c, tau * times(k.outlier_c), noise, times(k.outlier_power))
    if not is_built_in(operator):  # The noise's map need not lie on the image's pixels.
        tau = tau.mean((1, 2, 3), keepdim=True)
    tau = tau.mean(1, keepdim=True) if terms.variation.coupled else tau
    return Weights(gain * tau, mu, c)


def releasing_outliers(c: Tensor, pull: Tensor, noise: Noise, power: Weight = 1.0) -> Tensor:
    """c, lowered to `pull` where a pixel is as likely an outlier as not, and further if more so.

    Huber's loss lets go of a pixel once c is less than the force with which the priors pull on it.
    """
    if noise.outliers is None:
        return c
    odds = (noise.outliers.logit(1e-6) * power).clamp(-20, 8).exp()
    return c / (1 + odds * (c / pull))


def _facts(
    observed: Tensor,
    operator: Operator,
    terms: Terms,
    noise: Noise,
    contrast: Tensor,
    like: Tensor,
    gain: Tensor,
) -> Facts:
    """Logarithms of ratios, and conditions between 0 and 1: numbers, or (N, 1, 1, 1) each."""
    assert noise.outliers is not None and noise.detail is not None
    shares = _channel_shares(noise)
    prominence, level = (
        _mean(shares * noise.prominence),
        _mean(shares * noise.by_channel) / contrast,
    )
    floor = _LEAST_SHARE * _USUAL_NOISE
    relative = (noise.level / contrast + floor) / (level + floor)
    detail = ((noise.detail[..., ::4, ::4] + 0.2 * noise.by_channel) / contrast + floor).log()
    known = known_pixels(operator, observed)
    kept = torch.ones_like(level) if known is None else _mean(known.to(observed.dtype))
    passed = _noise_passed(operator, observed, like, gain)
    # Beyond what a mask takes away, an operator passes less noise only by losing detail.
    blur = (passed / kept**0.5).clamp_max(1).log() * (not isinstance(operator, Identity))
    blurred, faint = 1 - torch.exp(4 * blur), statistics.ramp(prominence, *_NOISY_TO_CLEAN)
    facts: dict[str, Tensor | float] = {
        "splitting": faint * (1 - noise.tails) * (1 - blurred) * kept,
        "noisiness": ((level + floor) / _USUAL_NOISE).log().clamp_max(2),
        "prominence": ((prominence + _LEAST_SHARE) / _USUAL_PROMINENCE).log(),
        "smoothness": ((1 - _USUAL_PROMINENCE) / (1 - prominence + _LEAST_SHARE)).log(),
        "clean": (1 - prominence) ** 4,
        # Low for a texture that covers everything, and high where detail lies in a few edges.
        "patchiness": 2.7 * _spread(detail, shares).clamp_max(1) - 1.3,
        "grain": _mean(shares * noise.grain).log(),
        "unevenness": _mean(shares * relative.square().square()).log() / 4,
        "heavy": noise.tails,
        "outliers": _mean(noise.outliers if known is None else noise.outliers * known).sqrt(),
        "size": math.log(math.sqrt(like.shape[-2] * like.shape[-1]) / _USUAL_SIDE),
        "missing": 1 - kept,
        "blur": -blur,
        "blurred": blurred,
        "coupled": math.log(like.shape[1]) * terms.variation.coupled,
        "shared": noise.shared,
        "unbiased": float(terms.prior.unbiased),
        "redescending": float(not terms.loss.convex),
    }
    if terms.prior.unbiased:
        # What passes its threshold is not shrunk, so that must stay at the edge of the noise in a
        # patch, whatever the picture and its size.
        for name in ("prominence", "smoothness", "clean", "patchiness", "noisiness", "outliers"):
            facts[name] = facts[name] * (1 - noise.tails)
        facts["size"] = 0.0
    return facts


def _spread(maps: Tensor, shares: Tensor) -> Tensor:
    """The mean deviation, weighted by itself, so a flat border at the mean does not dilute it."""
    deviation = (maps - maps.mean((2, 3), keepdim=True)).abs()
    return _mean(shares * deviation.square()) / (_mean(shares * deviation) + _LEAST_SHARE)


def _channel_shares(noise: Noise) -> Tensor:
    """A channel counts in proportion to its noise, so that an empty one does not count."""
    shares = noise.by_channel + _LEAST_SHARE * noise.overall + tiny(noise.level)
    return shares / shares.mean(1, keepdim=True)


def _product(powers: Powers, facts: Facts, like: Tensor) -> Tensor:
    """exp Σ power · term, where a term is "1" or the product of the facts that it names."""
    terms = (
        math.prod((facts[name] for name in term.split() if name != "1"), start=power)
        for term, power in powers.items()
    )
    return torch.exp(torch.zeros_like(like) + sum(terms))


def _noise_passed(operator: Operator, observed: Tensor, like: Tensor, gain: Tensor) -> Tensor:
    """The share of ‖Φ‖ by which a measurement's noise reaches the image through Φᵀ."""
    if isinstance(operator, Identity):
        return gain
    white = fixed_draw(torch.randn, observed)
    reached = operator.A_adjoint(white.expand_as(observed).contiguous())
    energy = _mean(reached.square()) * (like.numel() / observed.numel()) / _mean(white[None] ** 2)
    return (energy.sqrt() / gain).clamp(0.02, 1)


def _mean(images: Tensor) -> Tensor:
    return images.mean((1, 2, 3), keepdim=True)
