"""Robust statistics of an observation: how noisy it is, and how much contrast it has.

Trained models are tied to these estimates, so changing one changes what stored weights mean.
They are differentiable, so that a network which uses them has the true gradient in its input.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.checks import Weight, per_image
from rlrp_torch._support.tensors import image_max, never_compiled
from rlrp_torch.operators import Identity, Operator, known_pixels

_BLOCK = 16
_BLOCKS_A_SIDE = 12
_CALM_SHARE = 0.3
# Each makes its statistic the standard deviation when the noise is Gaussian.
_MEDIAN_RESIDUAL_FACTOR = 1.43
_SECOND_DIFFERENCE_FACTOR = 1.56 / 6
# Sparse impulses escape a median, so part of the mean residual counts too.
_MEAN_RESIDUAL_FACTOR = 0.7


@never_compiled
def estimate_noise(observed: Tensor, operator: Operator | None = None) -> Tensor:
    """The noise level (N, 1, 1, 1): the σ of Gaussian noise with the same typical size.

    Student-t(2) noise of scale s reads as about 1.3 s. The estimate comes from the calmer blocks
    of the image, and passes over hidden pixels and blocks where clipping has hidden the noise.
    """
    blocks = _sample_blocks(_hide_unknown(observed, operator))
    rows = [blocks[..., i : i + _BLOCK, :] for i in range(3)]
    window = [row[..., j : j + _BLOCK].flatten(-2) for row in rows for j in range(3)]
    centre = window.pop(4)
    residual = (centre - quantile(torch.stack(window, -1), 0.5)).abs()
    second = blocks.diff(2, -1).diff(2, -2).flatten(-2).abs()
    unclipped = _least_clipped(centre)

    def calm_level(levels: Tensor, samples: Tensor, least: int) -> Tensor:
        count = samples.isfinite().sum(-1)
        full = count >= (count.amax(-1, keepdim=True) // 2).clamp_min(least)
        return quantile(torch.where(full & unclipped, levels, torch.nan), _CALM_SHARE)

    # The first resists outliers and holes better, and the second fine texture.
    typical = torch.fmin(
        _MEDIAN_RESIDUAL_FACTOR * calm_level(quantile(residual, 0.5), residual, 1),
        _SECOND_DIFFERENCE_FACTOR * calm_level(quantile(second, 0.5), second, 64),
    )
    impulses = _mean(torch.minimum(residual, contrast(observed, operator)[..., 0]))
    impulses = torch.fmin(
        _MEAN_RESIDUAL_FACTOR * calm_level(impulses, residual, 1),
        _SECOND_DIFFERENCE_FACTOR / 2 * calm_level(_mean(second), second, 64),
    )
    return torch.fmax(typical, impulses).nan_to_num(0).reshape(-1, 1, 1, 1)


@never_compiled
def contrast(observed: Tensor, operator: Operator | None = None) -> Tensor:
    """The spread (N, 1, 1, 1) of the middle 90 % of the pixels. It is never zero."""
    pixels = _sample_pixels(observed, operator)
    low, high = quantile(pixels, 0.05), quantile(pixels, 0.95)
    spread = (high - low).reshape(-1, 1, 1, 1)
    peak = torch.maximum(image_max(observed), -observed.amin((1, 2, 3), keepdim=True))
    return torch.where(spread > 0, spread, torch.where(peak > 0, peak, 1))


@never_compiled
def middle(observed: Tensor, operator: Operator) -> Tensor:
    """The median (N, 1, 1, 1) of the observed pixels."""
    return quantile(_sample_pixels(observed, operator), 0.5).nan_to_num(0).reshape(-1, 1, 1, 1)


def levels(
    observed: Tensor, operator: Operator, noise: Weight | None, spread: Weight | None
) -> tuple[Tensor, Tensor]:
    """The noise level and the contrast: as the caller states them, or else estimated."""
    return (
        estimate_noise(observed, operator)
        if noise is None
        else per_image("noise", noise, observed),
        contrast(observed, operator) if spread is None else per_image("contrast", spread, observed),
    )


def quantile(values: Tensor, share: float) -> Tensor:
    """The quantile along the last dimension, without NaNs. `torch.nanquantile` limits sizes."""
    ordered = values.sort(-1).values
    position = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0).to(values.dtype) * share
    below, above = (ordered.gather(-1, end.long()) for end in (position.floor(), position.ceil()))
    return torch.lerp(below, above, position.frac()).squeeze(-1)


def _mean(values: Tensor) -> Tensor:
    """`nanmean`, but with a finite gradient where all values are NaN."""
    count = (~values.isnan()).sum(-1)
    return torch.where(count > 0, values.nansum(-1) / count.clamp_min(1), torch.nan)


def _hide_unknown(
    observed: Tensor, operator: Operator | None, down: int = 1, across: int = 1
) -> Tensor:
    known = known_pixels(operator or Identity(), observed)
    pixels = observed[..., ::down, ::across]
    return pixels if known is None else torch.where(known[..., ::down, ::across], pixels, torch.nan)


def _sample_pixels(observed: Tensor, operator: Operator | None) -> Tensor:
    # Odd strides do not lock on to the usual periodic patterns.
    down, across = (side // 64 | 1 for side in observed.shape[-2:])
    return _hide_unknown(observed, operator, down, across).flatten(1)


def _sample_blocks(images: Tensor) -> Tensor:
    """Evenly spread blocks with a rim of one pixel, (N, blocks, side, side); NaN lies outside."""
    side = _BLOCK + 2
    height, width = images.shape[-2:]
    if min(height, width) < side:
        images = pad(
            images, (1, max(side - width - 1, 0), 1, max(side - height - 1, 0)), value=torch.nan
        )
    for dim in (2, 3):
        room = images.shape[dim] - side
        count = min(-(-room // _BLOCK), _BLOCKS_A_SIDE - 1)
        images = images.unfold(dim, side, max(room // max(count, 1), 1))
    return images.flatten(1, 3)


def _least_clipped(blocks: Tensor) -> Tensor:
    """The blocks with few pixels piled up at the image's darkest or brightest value."""
    high = blocks.nan_to_num(-torch.inf).amax((1, 2), keepdim=True)
    low = blocks.nan_to_num(torch.inf).amin((1, 2), keepdim=True)
    piled = ((blocks == high) | (blocks == low)).sum(-1) / blocks.isfinite().sum(-1)
    return piled <= quantile(piled, 0.3).clamp_min(0.12)[:, None]
