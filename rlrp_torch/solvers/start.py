"""The image that a solve starts from."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import tiny
from rlrp_torch.noise.statistics import contrast, middle, ramp
from rlrp_torch.operators import Operator, first_guess, known_pixels
from rlrp_torch.operators.neighbourhoods import local_mean, local_median
from rlrp_torch.terms import Loss, Squared

_REACH = 2
_WIDER_SHARE = 0.1


def starting_guess(
    observed: Tensor, operator: Operator, loss: Loss, unit: Tensor | None = None
) -> Tensor:
    """The first guess, with no pixel further than two contrasts from its neighbours' median.

    Under a robust loss a pixel moves only so far in an iteration, so an outlier of unclipped
    Cauchy noise would take thousands of them to come down. `unit` is the contrast, if known.
    """
    if isinstance(loss, Squared):
        return first_guess(operator, observed)
    reach = _REACH * (contrast(observed, operator) if unit is None else unit)
    known = known_pixels(operator, observed)
    filled = observed
    if known is not None:
        filled = torch.where(known, observed, middle(observed, operator))
    centre = local_median(filled)
    tamed = torch.minimum(torch.maximum(observed, centre - reach), centre + reach)
    return first_guess(operator, tamed if known is None else tamed * known)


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
