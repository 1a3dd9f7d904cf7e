"""The image that a solve starts from."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import has_values
from rlrp_torch.operators import Operator, first_guess, known_pixels
from rlrp_torch.operators.measurements import form_of
from rlrp_torch.operators.neighbourhoods import local_median
from rlrp_torch.operators.statistics import contrast, middle
from rlrp_torch.terms import Loss, Squared

_REACH = 2


def starting_guess(
    observed: Tensor, operator: Operator, loss: Loss, unit: Tensor | None = None
) -> Tensor:
    """The first guess, with no pixel further than two contrasts from its neighbours' median.

    Under a robust loss a pixel moves only so far in an iteration, so an outlier of unclipped
    Cauchy noise would take thousands of them to come down. `unit` is the contrast, if known.
    """
    if loss.of_counts and form_of(operator).complex_data:
        raise ValueError("the Poisson loss takes counts, which are not complex")
    if loss.of_counts and has_values(observed) and (least := float(observed.detach().min())) < 0:
        raise ValueError(
            f"the Poisson loss takes counts, but the observation goes down to {least:.3g}; "
            "if that comes from read noise, pass observed.clamp_min(0)"
        )
    if isinstance(loss, Squared) or loss.of_counts or not form_of(operator).picture:
        return first_guess(operator, observed)
    reach = _REACH * (contrast(observed, operator) if unit is None else unit)
    known = known_pixels(operator, observed)
    filled = observed
    if known is not None:
        filled = torch.where(known, observed, middle(observed, operator))
    centre = local_median(filled)
    tamed = torch.minimum(torch.maximum(observed, centre - reach), centre + reach)
    return first_guess(operator, tamed if known is None else tamed * known)
