"""Fixed image operations that the learned layers build on."""

import math

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from rlrp_torch._support.tensors import full_precision
from rlrp_torch.operators.neighbourhoods import local_mean

# Luma and two colour differences: orthogonal rows of one length, so that white noise stays white.
_OPPONENT = (
    (1.0, 1.0, 1.0),
    (math.sqrt(1.5), 0.0, -math.sqrt(1.5)),
    (math.sqrt(0.5), -math.sqrt(2.0), math.sqrt(0.5)),
)
_WIDE_CELL = 32


class Planes:
    """Turns images into what a network takes, and back.

    Colour becomes luma and two colour differences. Any other channel is a grey image of its own.
    The sides are padded to a `multiple`, so the images should be free of their background.
    """

    def __init__(self, like: Tensor, *, colour: bool, multiple: int) -> None:
        self.shape, self.channels = like.shape, 3 if colour else 1
        self.multiple = multiple
        self.opponent = like.new_tensor(_OPPONENT) if colour else like.new_ones(1, 1)

    def of(self, images: Tensor) -> Tensor:
        planes = images.reshape(-1, self.channels, *self.shape[2:])
        if self.channels == 3:
            planes = _mixed(self.opponent.to(planes) / 3, planes)
        return padded(planes, self.multiple)

    def images(self, planes: Tensor) -> Tensor:
        """A single plane is taken as luma, and so goes to every colour."""
        planes = planes[..., : self.shape[2], : self.shape[3]]
        if planes.shape[1] == 3:
            planes = _mixed(self.opponent.to(planes).T, planes)
        return planes.expand(-1, self.channels, -1, -1).reshape(self.shape)


def _mixed(matrix: Tensor, images: Tensor) -> Tensor:
    with full_precision(images):
        return (matrix @ images.flatten(2)).view(images.shape)


def padded(images: Tensor, multiple: int, least: int = 1) -> Tensor:
    """Add zeros until both sides are multiples, and at least `least`.

    Repeated or mirrored noise would pass for texture, and cost up to a decibel.
    """
    down, across = (max(-side % multiple, least - side) for side in images.shape[-2:])
    return pad(images, (0, across, 0, down)) if down or across else images


def background(images: Tensor, cell: int = 8) -> Tensor:
    """What is left after smoothing over about three cells of this side."""
    cells = local_mean(avg_pool2d(images, cell, ceil_mode=True))
    smooth = interpolate(cells, scale_factor=cell, mode="bilinear")
    return smooth[..., : images.shape[-2], : images.shape[-1]]


def filled(values: Tensor, weights: Tensor) -> Tensor:
    """Each pixel gives way to the weighted mean of those around it, as far as its weight is low."""
    if max(values.shape[-2:]) == 1:
        return values
    window = [min(side, 2) for side in values.shape[-2:]]
    total, share = (avg_pool2d(x, window, ceil_mode=True) for x in (values * weights, weights))
    coarse = filled(total / (share + 1e-4), (4 * share).clamp(max=1))
    return interpolate(coarse, values.shape[-2:], mode="bilinear").lerp(values, weights)


def wide_mean(images: Tensor) -> Tensor:
    """Over about a training crop. With zeros around it, a partial cell counts only by its area."""
    height, width = images.shape[-2:]
    return background(padded(images, _WIDE_CELL), _WIDE_CELL)[..., :height, :width]
