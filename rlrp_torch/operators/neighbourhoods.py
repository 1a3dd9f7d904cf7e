"""Means and medians of 3 × 3 pixels."""

import torch
from torch import Tensor

from rlrp_torch._support.order import medians_of


def _neighbours(x: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    side = x.shape[dim]
    x = torch.cat([x.narrow(dim, 0, 1), x, x.narrow(dim, side - 1, 1)], dim)
    return x.narrow(dim, 0, side), x.narrow(dim, 1, side), x.narrow(dim, 2, side)


def local_mean(x: Tensor, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The mean of three neighbours along each of `dims`."""
    for dim in dims:
        before, middle, after = _neighbours(x, dim)
        x = before + middle + after
    return x / 3 ** len(dims)


def local_median(images: Tensor) -> Tensor:
    """The median of three rows' medians: nearly the 3 × 3 median, at a tenth of the cost."""
    for dim in (-1, -2):
        before, middle, after = _neighbours(images, dim)
        images = middle.clamp(torch.minimum(before, after), torch.maximum(before, after))
    return images


def median_of_known(images: Tensor, known: Tensor) -> Tensor:
    """At each known pixel, the median of the known ones among its 3 × 3; elsewhere zero."""
    rows = _neighbours(torch.where(known, images, torch.nan), -2)
    window = [pixel for row in rows for pixel in _neighbours(row, -1)]
    return torch.where(known, medians_of(window)[0], 0)
