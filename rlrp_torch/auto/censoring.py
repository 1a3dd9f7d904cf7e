"""Pixels that are not to be believed: those that clipping cut off, and outliers."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import tiny
from rlrp_torch.operators import Operator, known_pixels
from rlrp_torch.operators.neighbourhoods import local_mean
from rlrp_torch.operators.statistics import ramp

# Clipping shows as at least this share of the pixels at the darkest or brightest value.
_PILE = 0.002
_WIDER_SHARE = 0.1


def censored(
    observed: Tensor, operator: Operator, noise: Tensor
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Find the piles that clipping left, and return the observation and bounds that censor them.

    A clipped pixel stood somewhat beyond the bound, so it is moved out by half the noise level.
    Where each channel has a level of its own, it has bounds of its own too.
    """
    over = (2, 3) if noise.shape[1] > 1 else (1, 2, 3)
    known = known_pixels(operator, observed)
    known = torch.ones_like(observed, dtype=torch.bool) if known is None else known
    high, low = (
        sign * torch.where(known, sign * observed, -torch.inf).amax(over, keepdim=True)
        for sign in (1, -1)
    )
    least = (_PILE * known.sum(over, keepdim=True)).clamp_min(2)
    bounds = []
    for sign, end in ((-1, low), (1, high)):
        piled = known & (observed == end)
        enough = (piled.sum(over, keepdim=True) >= least) & (high > low)
        bound = end + sign * noise / 2
        observed = torch.where(piled & enough, bound, observed)
        bounds.append(torch.where(enough, bound, sign * torch.inf))
    return observed, (bounds[0], bounds[1])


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
