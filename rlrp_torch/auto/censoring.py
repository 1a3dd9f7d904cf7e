"""Pixels that are not to be believed, and values that a deblurred image cannot take."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import axes_of, tiny
from rlrp_torch.operators import Blur, Operator, is_built_in, known_pixels
from rlrp_torch.operators.compose import stages_of
from rlrp_torch.operators.neighbourhoods import local_mean
from rlrp_torch.operators.statistics import ramp

# Clipping shows as at least this share of the pixels at the darkest or brightest value.
_PILE = 0.002
# A change of units leaves the pixels of a pile this share of the range apart.
_ROUNDING = 4e-6
_WIDER_SHARE = 0.1


def is_blurred(operator: Operator) -> bool:
    return is_built_in(operator) and any(isinstance(stage, Blur) for stage in stages_of(operator))


def floor_of(observed: Tensor) -> Tensor:
    """Zero for each channel that has no negative value, and else no bound."""
    least = observed.amin(axes_of(observed), keepdim=True)
    return torch.zeros_like(least).masked_fill(least < 0, -torch.inf)


def censored(
    observed: Tensor, operator: Operator, noise: Tensor, *, only_highlights: bool = False
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Find the piles that clipping left, and return the observation and bounds that censor them.

    A clipped pixel stood somewhat beyond the bound, so it is moved out by half the noise level.
    Where each channel has a level of its own, it has bounds of its own too.
    """
    over = axes_of(observed) if noise.shape[1] > 1 else (1, *axes_of(observed))
    known = known_pixels(operator, observed)
    known = torch.ones_like(observed, dtype=torch.bool) if known is None else known
    high, low = (
        sign * torch.where(known, sign * observed, -torch.inf).amax(over, keepdim=True)
        for sign in (1, -1)
    )
    least = (_PILE * known.sum(over, keepdim=True)).clamp_min(2)
    bounds, rounding = [], _ROUNDING * (high - low)
    for sign, end in ((-1, low), (1, high)):
        piled = known & ((observed - end).abs() <= rounding)
        piled = piled & (high > low)
        chosen = piled & (piled.sum(over, keepdim=True) >= least) & (not only_highlights)
        if sign > 0 and is_blurred(operator):
            chosen = chosen | _in_patches(piled.to(observed), known.to(observed))
        bound = end + sign * noise / 2
        observed = torch.where(chosen, bound, observed)
        bounds.append(torch.where(chosen.any(over, keepdim=True), bound, sign * torch.inf))
    return observed, (bounds[0], bounds[1])


def _in_patches(piled: Tensor, known: Tensor) -> Tensor:
    """A blurred light clips a whole patch, however small a share that is. Noise clips singly."""
    share = local_mean(piled)
    inside = (share > 0.4) & (share > 0.95 * local_mean(known))
    return piled * local_mean(local_mean(inside.to(piled))) > 0


def without_outliers(observed: Tensor, operator: Operator, outliers: Tensor) -> Tensor:
    """The observation, with each pixel replaced by its neighbours as far as it is an outlier."""
    known = known_pixels(operator, observed)
    trust = (1 - outliers).square().square()
    trust = trust if known is None else trust * known
    total, weight = local_mean(trust * observed), local_mean(trust)
    # The wider mean counts only within a cluster of outliers.
    total, weight = (x.lerp(local_mean(x), _WIDER_SHARE) for x in (total, weight))
    around = total / weight.clamp_min(tiny(weight))
    share = ramp(outliers, 0.1, 0.7)
    return observed.lerp(around, share if known is None else share * known)
