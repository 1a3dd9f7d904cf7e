"""From the network's forces to τ, μ and c for the terms and the operator at hand."""

from functools import cache
from pathlib import Path

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from rlrp_torch._support.tensors import image_mean, is_volume, tiny
from rlrp_torch.auto.network import Forces, WeightNetwork
from rlrp_torch.auto.readings import Seen
from rlrp_torch.files.models import load_model
from rlrp_torch.noise.sheets import Sheet
from rlrp_torch.operators import first_guess, is_built_in
from rlrp_torch.operators.differences import directions
from rlrp_torch.operators.neighbourhoods import gaussian_mean, local_mean
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.solvers.result import Weights

SHIPPED = Path(__file__).parent / "weights" / "network.safetensors"
_COUPLING = 0.78
# An unbiased prior does not shrink what passes its threshold, so under heavy tails that must stay
# at the edge of the noise. It also takes a larger share of the picture.
_UNBIASED_MU, _UNBIASED_TAU = 0.54, (5.0, 1.8)
# The network's c relies on its release of outliers, which other terms need far less. Theirs is
# this multiple of the level, and wider under light tails.
_C, _FOR_COUNTS, _LEAST_C, _LIGHTEST_TAILS = 0.8, 1.3, 0.01, 0.02
_REDESCENDING_RELEASE, _UNBIASED_RELEASE = 0.25, 0.02
# A redescending loss pulls at most a share of c, so with too low a c it would let go of the whole
# picture. The least is this multiple of τ, times the square of the loss's width.
_HOLDING = 1.25
# The network learns on small crops and a few layers. Whole tuning images, solved to the end, want
# these factors: on μ under heavy tails, and on τ and μ under a blur.
_HEAVY_TAILS, _BLURRED = 0.86, (0.62, 0.46)
# A whole solve under a blur amplifies even noise that is too faint to be read, which a few layers
# do not. So neither force falls below this share of the contrast.
_LEAST_UNDER_BLUR = 2e-4
# In a volume, τ and μ go by these powers of the number of directions in which it is smoothed.
_DEEP_TAU, _DEEP_MU = -0.55, 0.3
# Under the Poisson loss, the count at a place is a wide mean, plus this share of the image's.
_DIMMEST, _COUNTS_SIGMA = 0.1, 2.0
# Counts are skewed, and need this much more smoothing than a squared loss of that weight.
_SKEW = 1.25


@cache
def shipped_network() -> WeightNetwork:
    """The one frozen copy that all calls share, so it must not depend on the mode of this one."""
    with torch.inference_mode(False), _disable_current_modes():
        network = load_model(SHIPPED)
    if not isinstance(network, WeightNetwork):
        raise ValueError(f"{SHIPPED} holds another model: reinstall rlrp_torch")
    return network.requires_grad_(False)


def forces_of(network: WeightNetwork, seen: Seen) -> Forces:
    """The network reads a volume's slices, and its maps are then evened out along the depth."""
    observed, operator, noise, contrast = seen
    if not is_volume(observed):
        forces: Forces = network(seen)
        return forces
    sheet = Sheet(observed)
    flat = sheet.unfolded(observed), sheet.operator(operator), noise.reshaped(sheet.unfolded)
    forces = Forces(*map(sheet.folded, network(Seen(*flat, sheet.unfolded(contrast)))))
    return forces._replace(tau=local_mean(forces.tau, (-3,)))


def at_convergence(forces: Forces, seen: Seen) -> Forces:
    """The forces for a whole solve, from those for the layers of training."""
    blurred = 1 - forces.sharpness**4
    on_tau, on_mu = (factor**blurred for factor in _BLURRED)
    on_mu = on_mu * _HEAVY_TAILS**seen.noise.tails
    least = _LEAST_UNDER_BLUR * blurred * seen.contrast

    def settled(tau: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        tau, mu = tau * on_tau, mu * on_mu
        weaker = torch.minimum(image_mean(tau), mu)
        lift = torch.hypot(weaker, least) / weaker  # One for both, which keeps the split.
        return tau * lift, mu * lift

    return Forces(*settled(*forces[:2]), *settled(*forces[2:4]), *forces[4:])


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
    if not (terms.loss.convex or terms.prior.unbiased):
        c = torch.maximum(c, _HOLDING * terms.loss.width**2 * image_mean(tau))
    if terms.prior.unbiased:
        tau, mu = _for_unbiased_prior(tau, mu, forces, seen)
        release = release * _UNBIASED_RELEASE
    if not terms.loss.convex:  # Its point is to drop outliers, and any wider c would keep them all.
        c, release = torch.minimum(c, contrast), release * _REDESCENDING_RELEASE
    if terms.loss.of_counts:
        tau, mu = _for_counts(tau, mu, seen)
    if is_volume(like):
        smoothed = sum(f**2 for dim, f in directions(like, terms.spacing) if like.shape[dim] > 1)
        more = max(smoothed / 2, 1)
        tau, mu = tau * more**_DEEP_TAU, mu * more**_DEEP_MU
    tau = tau if aligned else image_mean(tau)
    if terms.variation.coupled:
        tau = tau.mean(1, keepdim=True) * coupling(like.shape[1])
    # The noise's singular values grow with the sides of the observation, not of the image.
    mu = mu * terms.prior.noise_norm(like.shape) * (observed.numel() / like.numel()) ** 0.25
    # Pixels that are said to be free of noise are never let go.
    c = torch.where((noise.outliers == 0) & (noise.level == 0), contrast, 1 / (1 / c + release))
    return Weights(forces.gain * tau, forces.gain * mu, c)


def coupling(channels: int) -> float:
    """One length over C channels is √C times one channel's. Where they differ it counts less."""
    return channels**0.5 * _COUPLING ** (1 - 1 / channels)


def _for_counts(tau: Tensor, mu: Tensor, seen: Seen) -> tuple[Tensor, Tensor]:
    """Near a mean count z, the Poisson loss is the squared one divided by z."""
    counts = seen.observed
    counts = first_guess(seen.operator, counts) if is_built_in(seen.operator) else counts
    mean = image_mean(counts).clamp_min(tiny(counts))
    # Weights that followed each count would favour the low ones.
    counts = gaussian_mean(counts.flatten(1, -3), _COUNTS_SIGMA).view_as(counts)
    counts = counts.clamp_min(0) / mean + _DIMMEST
    felt = (image_mean(1 / counts) / image_mean(counts.square()).sqrt()).sqrt()
    return _SKEW * tau / (counts * mean), _SKEW * mu * felt / mean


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
