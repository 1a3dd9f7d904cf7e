"""Robust statistics of an observation's pixels. NaN stands for a pixel that says nothing.

Stored models are tied to `contrast` and `middle`, so they never change.
"""

import torch
from torch import Tensor

from rlrp_torch._support.order import quantile
from rlrp_torch._support.tensors import axes_of, for_each, image_max, image_sum
from rlrp_torch.operators import Identity, Operator, first_guess, known_pixels
from rlrp_torch.operators.measurements import form_of


def contrast(observed: Tensor, operator: Operator | None = None) -> Tensor:
    """The spread (N, 1, 1, 1) of the middle 90 % of the pixels. It is never zero.

    For measurements that are no picture, those are the pixels of a guess at the image.
    """
    if operator is not None and not form_of(operator).picture:
        return contrast(first_guess(operator, observed))
    pixels = _sample_pixels(observed, operator).flatten(1)
    spread = for_each(spread_of(pixels), observed)
    peak = torch.maximum(image_max(observed), -observed.amin((1, *axes_of(observed)), keepdim=True))
    return torch.where(spread > 0, spread, torch.where(peak > 0, peak, 1))


def channel_contrast(observed: Tensor, operator: Operator | None = None) -> Tensor:
    """The same for each channel, (N, C, 1, 1). A flat channel takes the least of the others'."""
    axes = axes_of(observed)
    reach = observed.amax(axes, keepdim=True) - observed.amin(axes, keepdim=True)
    spread = spread_of(_sample_pixels(observed, operator).flatten(2)).view_as(reach)
    spread = torch.where(spread > 0, spread, reach)
    least = torch.where(spread > 0, spread, torch.inf).amin(1, keepdim=True)
    peak = image_max(observed.abs())
    least = torch.where(least.isfinite(), least, torch.where(peak > 0, peak, 1))
    return torch.where(spread > 0, spread, least)


def signal_size(images: Tensor, usual: Tensor, operator: Operator | None = None) -> Tensor:
    """The `usual` contrast, or more where a few pixels, such as a page's ink, hold the picture."""
    pixels = _sample_pixels(images, operator).flatten(1) / usual.flatten(1)
    deviation = mean_of((pixels - mean_of(pixels)[:, None]).square()).sqrt().view_as(usual)
    return usual * (2 * deviation).nan_to_num(1, 1).clamp_min(1)


def middle(observed: Tensor, operator: Operator | None, *, by_channel: bool = False) -> Tensor:
    """The median of the observed pixels, (N, 1 or C, 1, 1)."""
    pixels = _sample_pixels(observed, operator).flatten(2 if by_channel else 1)
    return (
        quantile(pixels, 0.5).nan_to_num(0).reshape(len(observed), -1, *(1,) * (observed.dim() - 2))
    )


def mean_count(observed: Tensor, operator: Operator) -> Tensor:
    """The mean (N, 1, 1, 1) of the observed counts, or 1 if all are zero."""
    known = known_pixels(operator, observed)
    mean = image_sum(observed) / (observed[0].numel() if known is None else image_sum(known))
    return torch.where(mean > 0, mean, 1)


def spread_of(values: Tensor) -> Tensor:
    """The range of the middle 90 % along the last dimension."""
    return quantile(values, 0.95) - quantile(values, 0.05)


def mean_of(values: Tensor) -> Tensor:
    """`nanmean` along the last dimension, but with a finite gradient where all values are NaN."""
    count = (~values.isnan()).sum(-1)
    return torch.where(count > 0, values.nansum(-1) / count.clamp_min(1), torch.nan)


def ramp(values: Tensor, zero_at: Tensor | float, one_at: Tensor | float) -> Tensor:
    """A soft test: from 0 to 1 between two values, and 0 for NaN."""
    return ((values - zero_at) / (one_at - zero_at)).clamp(0, 1).nan_to_num(0)


def hide_unknown(
    observed: Tensor, operator: Operator | None, down: int = 1, across: int = 1
) -> Tensor:
    """Every so many pixels, with NaN at those that were not observed."""
    known = known_pixels(operator or Identity(), observed)
    pixels = observed[..., ::down, ::across]
    return pixels if known is None else torch.where(known[..., ::down, ::across], pixels, torch.nan)


def _sample_pixels(observed: Tensor, operator: Operator | None) -> Tensor:
    # Odd strides do not lock on to the usual periodic patterns.
    down, across = (side // 64 | 1 for side in observed.shape[-2:])
    # All of a volume's slices count, since a mask may keep only a few.
    return hide_unknown(observed, operator, down, across)
