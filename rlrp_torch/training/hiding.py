"""Learning from noisy images alone: hide some pixels, and score the result on those.

Where the noise is independent from pixel to pixel and symmetric about zero, the best prediction of
a hidden value is the clean one (Batson and Royer, "Noise2Self", 2019).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.order import median
from rlrp_torch._support.tensors import image_sum
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.solvers.result import Decomposition

HIDDEN_SHARE = 0.12
_REPAINTS = 2
# The median size of a Gaussian error, in deviations.
_MEDIAN_ERROR = 0.6745


class HiddenBatch(NamedTuple):
    """Images (N, C, H, W) that have no clean version.

    `observed` is `noisy`, but for the pixels where `hidden`, of shape (N, 1, H, W), is true.
    """

    observed: Tensor
    operator: Operator
    noisy: Tensor
    hidden: Tensor


def hide(noisy: Tensor, generator: torch.Generator) -> HiddenBatch:
    """Paint over random pixels, so that a method need not take a mask, in training or after it."""
    hidden = torch.rand(noisy[:, :1].shape, generator=generator) < HIDDEN_SHARE
    # A pixel that is painted from a hidden neighbour would give that neighbour's noise away.
    around = _neighbours(noisy.masked_fill(hidden, torch.nan))
    hidden &= ~around[:, :, :1].isnan().all(0)
    paint = (median(around.movedim(0, -1)) - median(-around.movedim(0, -1))) / 2
    return HiddenBatch(torch.where(hidden, paint, noisy), Identity(), noisy, hidden)


def repainted(batch: HiddenBatch, method: Callable[[Tensor, Operator], Decomposition]) -> Tensor:
    """The observation with the method's own predictions in the hidden pixels.

    A pixel that agrees with the prediction does not pull on it, just as if it were masked. The
    neighbours' median is wrong on fine texture, and would teach the method to distrust every pixel.
    """
    observed = batch.observed
    with torch.no_grad():
        for _ in range(_REPAINTS):
            predicted = method(observed, batch.operator).restored
            observed = torch.where(batch.hidden, predicted.nan_to_num(0, 0, 0), observed)
    torch.clear_autocast_cache()  # It would hand out these passes' weights, which have no gradient.
    return observed.to(batch.observed.dtype)


def hidden_errors(batch: HiddenBatch, restored: Tensor) -> Tensor:
    """Errors whose mean square is a smooth Huber loss on the hidden pixels, free of units.

    Each image's unit is the typical error of the paint, so it does not depend on the method.
    """
    missed = (batch.observed - batch.noisy).abs().masked_fill(~batch.hidden, torch.nan).flatten(1)
    # In a mostly flat or clipped crop the median is zero.
    unit = torch.maximum(median(missed) / _MEDIAN_ERROR, missed.nanmean(1) / 2)
    unit = unit.view(-1, 1, 1, 1)
    errors = (restored - batch.noisy) * batch.hidden / torch.where(unit > 0, unit, torch.inf)
    share = image_sum(batch.hidden).clamp_min(1) / batch.hidden[0].numel()
    return errors * (2 / (1 + torch.hypot(errors, errors.new_ones(()))) / share).sqrt()


def _neighbours(images: Tensor) -> Tensor:
    """The four nearest of each pixel, stacked in front; NaN beyond the border."""
    x = pad(images, (1, 1, 1, 1), value=torch.nan)
    return torch.stack([x[..., :-2, 1:-1], x[..., 2:, 1:-1], x[..., 1:-1, :-2], x[..., 1:-1, 2:]])
