"""Finding the pixels that clipping cut off."""

import torch
from torch import Tensor

from rlrp_torch.operators import Operator, known_pixels

# Clipping shows as at least this share of the pixels at the darkest or brightest value.
_PILE = 0.002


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
