"""Means and medians of neighbouring pixels."""

import math
from collections.abc import Sequence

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


def area_mean(images: Tensor, size: Sequence[int]) -> Tensor:
    """The values of `adaptive_avg_pool2d`, and of `interpolate(mode="area")`.

    Apple's GPUs refuse those unless the sizes divide, and their backward pass on CUDA is not
    deterministic.
    """
    for dim, count in zip((-2, -1), size, strict=True):
        side = images.shape[dim]
        widest = -(-(side + count - math.gcd(side, count)) // count)
        edges = side * torch.arange(count + 1, device=images.device)
        first, end = edges[:-1] // count, (edges[1:] + count - 1) // count
        places = first + torch.arange(widest, device=images.device)[:, None]
        rows = images.movedim(dim, -2).index_select(-2, places.clamp_max(side - 1).flatten())
        rows = rows.unflatten(-2, (widest, count)).masked_fill((places >= end)[..., None], 0)
        images = (rows.sum(-3) / (end - first)[:, None]).movedim(-2, dim)
    return images.contiguous()


def gaussian_mean(images: Tensor, sigma: float) -> Tensor:
    """(N, C, H, W) images under a Gaussian, with their outermost pixels continued."""
    size = images.shape[-2:]
    if sigma > _WIDEST_AT_FULL_SIZE:  # A reduced copy loses little, and bounds the cost.
        small = [math.ceil(side * 2 / sigma) for side in size]
        copy = gaussian_mean(area_mean(images, small), 2)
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
