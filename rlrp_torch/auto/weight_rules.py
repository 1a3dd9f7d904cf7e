"""From the network's forces to τ, μ and c for the terms and the operator at hand."""

from functools import cache
from pathlib import Path

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from rlrp_torch.auto.network import Forces, WeightNetwork
from rlrp_torch.auto.readings import Seen
from rlrp_torch.files.models import load_model
from rlrp_torch.operators import is_built_in
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.solvers.result import Weights

SHIPPED = Path(__file__).parent / "weights" / "network.safetensors"
# One length over C channels is √C times one channel's. Where they differ it counts for less.
_COUPLING = 0.78
# An unbiased prior does not shrink what passes its threshold, so under heavy tails that must stay
# at the edge of the noise. It also takes a larger share of the picture.
_UNBIASED_MU, _UNBIASED_TAU = 0.52, (5.0, 3.3)
# The network's c relies on its release of outliers, which other terms need far less. Theirs is
# this multiple of the level, and wider under light tails.
_C, _FOR_COUNTS, _LEAST_C, _LIGHTEST_TAILS = 0.8, 1.3, 0.01, 0.02
_REDESCENDING_RELEASE, _UNBIASED_RELEASE = 0.25, 0.02


@cache
def shipped_network() -> WeightNetwork:
    """The one frozen copy that all calls share, so it must not depend on the mode of this one."""
    with torch.inference_mode(False), _disable_current_modes():
        network = load_model(SHIPPED)
    if not isinstance(network, WeightNetwork):
        raise ValueError(f"{SHIPPED} holds another model: reinstall rlrp_torch")
    return network.requires_grad_(False)


def weights_for(forces: Forces, terms: Terms, seen: Seen, *, edges: bool) -> Weights:
    """μ as (N, 1, 1, 1), and τ and c as maps."""
    observed, operator, noise, contrast = seen
    # The maps lie on the measurements, which another operator's image need not match.
    aligned = is_built_in(operator)
    like = observed if aligned else operator.A_adjoint(observed)
    tau, mu = (forces.tau, forces.mu) if edges and aligned else (forces.plain_tau, forces.plain_mu)
    wide = torch.hypot(noise.level, _LEAST_C * contrast) / (noise.tails + _LIGHTEST_TAILS)
    # Counts are skewed, so a narrower c would lose some of their mean.
    c, release = torch.maximum(forces.c, _FOR_COUNTS * (1 - noise.tails) * wide), forces.release
    if terms.prior.unbiased or not terms.loss.convex:
        c = _C * terms.loss.width * wide
    if terms.prior.unbiased:
        tau, mu = _for_unbiased_prior(tau, mu, forces, seen)
        release = release * _UNBIASED_RELEASE
    if not terms.loss.convex:  # Its point is to drop outliers, and any wider c would keep them all.
        c, release = torch.minimum(c, contrast), release * _REDESCENDING_RELEASE
    tau = tau if aligned else tau.mean((1, 2, 3), keepdim=True)
    if terms.variation.coupled:
        channels = like.shape[1]
        tau = tau.mean(1, keepdim=True) * channels**0.5 * _COUPLING ** (1 - 1 / channels)
    # The noise's singular values grow with the sides of the observation, not of the image.
    mu = mu * terms.prior.noise_norm(like.shape) * (observed.numel() / like.numel()) ** 0.25
    # Pixels that are said to be free of noise are never let go.
    c = torch.where((noise.outliers == 0) & (noise.level == 0), contrast, 1 / (1 / c + release))
    return Weights(forces.gain * tau, forces.gain * mu, c)


def _for_unbiased_prior(
    tau: Tensor, mu: Tensor, forces: Forces, seen: Seen
) -> tuple[Tensor, Tensor]:
    noise = seen.noise
    edge = torch.hypot(_UNBIASED_MU * noise.overall * forces.sharpness, mu / 4)
    factor = (edge / mu) ** noise.tails
    light, heavy = _UNBIASED_TAU
    return tau * factor * light * (heavy / light) ** noise.tails, mu * factor


def outline_factor(forces: Forces) -> Tensor:
    """What a uniform τ is multiplied by for `edges`, as (N, 1, H, W)."""
    factor = (forces.tau / forces.mu) / (forces.plain_tau / forces.plain_mu)
    return factor.mean(1, keepdim=True)
