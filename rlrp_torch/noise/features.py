"""What the estimator sees of an image. Shipped parameters depend on it, so it never changes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from rlrp_torch.operators import Mask, first_guess
from rlrp_torch.operators.neighbourhoods import local_mean, local_median

#: The side of a cell, and of the network's coarsest cells.
CELL, MULTIPLE = 4, 8
#: Logarithms are taken of a size plus this share of the contrast.
FLOOR = 0.002
# In contrasts from the median: where values are cut off, and where the picture's range ends.
_REACH, _RANGE = 100.0, 4.0
_PILE_WIDTH = 0.01


class Features(NamedTuple):
    """Each channel of each image is one entry of the first dimension."""

    pixels: Tensor
    """(N·C, 6, H, W), padded to a multiple."""
    marks: list[Tensor]
    """Three measures (N·C, 1, H, W) of how far each pixel stands out."""
    cells: Tensor
    """(N·C, 5, H / CELL, W / CELL)."""
    log_roughness: Tensor
    """The logarithm of the local size of the finest detail, noise included, in the same cells."""


def features_of(images: Tensor, known: Tensor | None) -> Features:
    """For (N, C, H, W) images in units of each channel's contrast, about its median.

    Differences are divided by the local roughness, so faint and strong noise look alike, and are
    compressed, so that no pixel can outweigh many others.
    """
    images = images.clamp(-_REACH, _REACH)
    if known is not None:
        images = first_guess(Mask(known), images * known)
    margins = (0, -images.shape[-1] % MULTIPLE, 0, -images.shape[-2] % MULTIPLE)
    seen = pad(torch.ones_like(images) if known is None else known.to(images.dtype), margins)
    piled = pad(at_extremes(images), margins) * seen
    images = pad(images, margins, "replicate") if any(margins) else images

    median, mean = local_median(images), local_mean(images)
    brightness, density = avg_pool2d(median, CELL), avg_pool2d(seen, CELL)
    coarse = enlarged(brightness)
    # A mean of square roots hardly notices outliers.
    fine, middling, unpatterned = (
        avg_pool2d((difference.abs() + FLOOR / 8).sqrt() * seen, CELL)
        for difference in (images - mean, mean - coarse, _mixed_difference(images))
    )

    def size(roots: Tensor, share: Tensor) -> Tensor:
        return (roots / (share + 0.01)).square() + FLOOR / 2

    roughness = size(local_mean(fine), local_mean(density))
    gain = enlarged(0.5 / roughness)
    detail = images - coarse
    differences = images - median, _isolation(images), detail
    spike, alone, own = (compressed(x * gain) for x in differences)
    if (count := images.shape[1] - 1) == 0:
        others = detail.new_zeros(()).expand_as(detail)
    else:
        others = compressed((detail.sum(1, keepdim=True) - detail) * (gain / count))
    pixels = [spike, alone, piled, own, others, 1 - seen]
    log_roughness = roughness.log()
    cells = [(size(x, density) / roughness).log() for x in (fine, middling, unpatterned)]
    cells += [0.7 * log_roughness + 2.5, compressed(2 * brightness)]
    marks = [_by_plane(mark.abs()) for mark in pixels[:3]]
    return Features(_by_plane(*pixels), marks, _by_plane(*cells), _by_plane(log_roughness))


def enlarged(cells: Tensor) -> Tensor:
    """From cells to pixels."""
    return interpolate(cells, scale_factor=CELL, mode="bilinear")


def _isolation(images: Tensor) -> Tensor:
    """How far a pixel lies beyond all eight of its neighbours, which none on a line does."""
    wide = pad(images, (1, 1, 1, 1), "replicate")
    bounds = []
    for extreme in (torch.minimum, torch.maximum):
        beside = extreme(wide[..., :-2], wide[..., 2:])
        rows = extreme(beside, wide[..., 1:-1])
        bounds.append(extreme(extreme(rows[..., :-2, :], rows[..., 2:, :]), beside[..., 1:-1, :]))
    return images - torch.minimum(torch.maximum(images, bounds[0]), bounds[1])


def _mixed_difference(images: Tensor) -> Tensor:
    """Between diagonal neighbours. Stripes and a colour filter array leave no trace in it."""
    across = images[..., 2:] - images[..., :-2]
    return pad(across[..., 2:, :] - across[..., :-2, :], (1, 1, 1, 1), "replicate") / 2


def at_extremes(images: Tensor) -> Tensor:
    """Near 1 at the top of the picture's range and -1 at its bottom, where stuck pixels sit."""

    def nearness(values: Tensor) -> Tensor:
        # Folding keeps a far brighter lamp from setting the range.
        top = (_RANGE - (values - _RANGE).abs()).amax((2, 3), keepdim=True)
        return (1 - (values - top).abs() / _PILE_WIDTH).relu()

    return nearness(images) - nearness(-images)


def compressed(values: Tensor) -> Tensor:
    """Much like asinh, which is several times slower."""
    root = torch.addcmul(values.new_ones(()), values, values).rsqrt_()
    bounded = values * root
    return torch.addcmul(bounded, bounded, root.log(), value=-0.7)


def _by_plane(*maps: Tensor) -> Tensor:
    """Stacked channels last, the layout in which convolutions are quickest."""
    stacked = torch.stack(maps, 2).flatten(0, 1) if maps[1:] else maps[0].flatten(0, 1)[:, None]
    return stacked.movedim(1, -1).contiguous().movedim(-1, 1)  # `vmap` takes no memory format.
