"""Fixed image operations that the learned layers build on."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from rlrp_torch.tensors import full_precision

# Luma and two colour differences: orthogonal rows of one length, so that white noise stays white.
_OPPONENT = (
    (1.0, 1.0, 1.0),
    (math.sqrt(1.5), 0.0, -math.sqrt(1.5)),
    (math.sqrt(0.5), -math.sqrt(2.0), math.sqrt(0.5)),
)
_BACKGROUND_CELL = 8


class Planes:
    """Turns images into what a network takes, and back.

    Colour becomes luma and two colour differences. Any other channel is a grey image of its own.
    The sides are padded to a `multiple`, and to `least`.
    """

    def __init__(self, like: Tensor, *, colour: bool, multiple: int, least: int = 1) -> None:
        self.shape, self.channels = like.shape, 3 if colour else 1
        self.multiple, self.least = multiple, least

    def of(self, images: Tensor) -> Tensor:
        planes = images.reshape(-1, self.channels, *self.shape[2:])
        if self.channels == 3:
            planes = _mixed(planes.new_tensor(_OPPONENT) / 3, planes)
        return padded(planes, self.multiple, self.least)

    def images(self, planes: Tensor) -> Tensor:
        """A single plane is taken as luma, and so goes to every colour."""
        planes = planes[..., : self.shape[2], : self.shape[3]]
        if planes.shape[1] == 3:
            planes = _mixed(planes.new_tensor(_OPPONENT).T, planes)
        return planes.expand(-1, self.channels, -1, -1).reshape(self.shape)

    def for_each(self, by_image: Tensor) -> Tensor:
        return by_image.repeat_interleave(self.shape[1] // self.channels, 0)


def _mixed(matrix: Tensor, images: Tensor) -> Tensor:
    with full_precision(images):
        return (matrix @ images.flatten(2)).view(images.shape)


def padded(images: Tensor, multiple: int, least: int = 1) -> Tensor:
    """Repeat the last row and column until both sides are multiples, and at least `least`."""
    down, across = (max(-side % multiple, least - side) for side in images.shape[-2:])
    return pad(images, (0, across, 0, down), mode="replicate") if down or across else images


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
    window = torch.stack([pixel for row in rows for pixel in _neighbours(row, -1)], -1)
    return torch.where(known, window.nanmedian(-1).values, 0)


def background(images: Tensor) -> Tensor:
    """What is left after smoothing over about 24 pixels."""
    cells = local_mean(avg_pool2d(padded(images, _BACKGROUND_CELL), _BACKGROUND_CELL))
    smooth = interpolate(cells, scale_factor=_BACKGROUND_CELL, mode="bilinear")
    return smooth[..., : images.shape[-2], : images.shape[-1]]
