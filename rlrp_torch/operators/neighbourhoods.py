"""Means and medians of neighbouring pixels."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from rlrp_torch._support.order import medians_of

_WIDEST_AT_FULL_SIZE = 3.0


def _neighbours(x: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    side = x.shape[dim]
    x = torch.cat([x.narrow(dim, 0, 1), x, x.narrow(dim, side - 1, 1)], dim)
    return x.narrow(dim, 0, side), x.narrow(dim, 1, side), x.narrow(dim, 2, side)


def local_mean(x: Tensor, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The mean of three neighbours along each of `dims`."""
    for dim in dims:
        before, middle, after = _neighbours(x, dim)
        x = (before + middle).add_(after)
    return x.div_(3 ** len(dims))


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


def gaussian_mean(images: Tensor, sigma: float) -> Tensor:
    """(N, C, H, W) images under a Gaussian, with their outermost pixels continued."""
    size = images.shape[-2:]
    if sigma > _WIDEST_AT_FULL_SIZE:  # A reduced copy loses little, and bounds the cost.
        small = [math.ceil(side * 2 / sigma) for side in size]
        copy = gaussian_mean(interpolate(images, small, mode="area"), 2)
        return interpolate(copy, size, mode="bilinear")
    for dim in (-2, -1):
        side = images.shape[dim]
        reach = math.ceil(min(2.5 * sigma, side - 1))
        steps = torch.arange(-reach, reach + 1, dtype=images.dtype, device=images.device)
        bell = (steps / max(sigma, 0.01)).square().div(-2).softmax(0)
        wide = pad(images, (reach, reach, 0, 0) if dim == -1 else (0, 0, reach, reach), "replicate")
        images = torch.zeros_like(images)
        for start, weight in enumerate(bell):
            images = images.addcmul_(wide.narrow(dim, start, side), weight)
    return images
