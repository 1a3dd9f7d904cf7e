"""How far pixels stand out from their neighbours, in blocks spread evenly over the image.

Models of version 1 are tied to these measures, so they never change.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.order import medians_of
from rlrp_torch.operators.statistics import mean_of, quantile

BLOCKS_A_SIDE = 12
#: The level is this quantile of the blocks' levels, since the others hold detail as well.
CALM_SHARE = 0.3
_BLOCK = 16
# Each makes its statistic the standard deviation when the noise is Gaussian.
_MEDIAN_RESIDUAL_FACTOR = 1.43
_SECOND_DIFFERENCE_FACTOR = 1.56 / 6
# Sparse impulses escape a median, so part of the mean residual counts too.
_MEAN_RESIDUAL_FACTOR = 0.7
_LEAST_SECOND_DIFFERENCES = 64


class Blocks(NamedTuple):
    """Three values for each pixel of each block, as (..., blocks, pixels)."""

    pixels: Tensor
    residual: Tensor
    """The pixel less the median of its eight neighbours."""
    second: Tensor
    """The size of the second difference, across and down."""

    @staticmethod
    def of(blocks: Tensor) -> "Blocks":
        """From (..., blocks, side, side), as `sample_blocks` cuts them."""
        rows = [blocks[..., i : i + _BLOCK, :] for i in range(3)]
        window = [row[..., j : j + _BLOCK].flatten(-2) for row in rows for j in range(3)]
        centre = window.pop(4)
        residual = centre - torch.lerp(*medians_of(window), 0.5)
        return Blocks(centre, residual, blocks.diff(2, -1).diff(2, -2).flatten(-2).abs())

    def typical(self) -> tuple[Tensor, Tensor]:
        """Two levels for each block. One resists outliers and holes, and the other fine texture."""
        medians = quantile(self.residual.abs(), 0.5), quantile(self.second, 0.5)
        return self._usable(*medians, _MEDIAN_RESIDUAL_FACTOR, _SECOND_DIFFERENCE_FACTOR)

    def impulses(self, largest: Tensor) -> tuple[Tensor, Tensor]:
        """The same from means, in which no residual counts for more than `largest`."""
        means = mean_of(torch.minimum(self.residual.abs(), largest)), mean_of(self.second)
        return self._usable(*means, _MEAN_RESIDUAL_FACTOR, _SECOND_DIFFERENCE_FACTOR / 2)

    def unclipped(self) -> Tensor:
        """The blocks with few pixels piled up at the darkest or brightest value."""
        high = self.pixels.nan_to_num(-torch.inf).amax((-2, -1), keepdim=True)
        low = self.pixels.nan_to_num(torch.inf).amin((-2, -1), keepdim=True)
        at_ends = (self.pixels == high) | (self.pixels == low)
        piled = at_ends.sum(-1) / self.pixels.isfinite().sum(-1)
        return piled <= quantile(piled, 0.3).clamp_min(0.12)[..., None]

    def _usable(
        self, of_residual: Tensor, of_second: Tensor, residual_factor: float, second_factor: float
    ) -> tuple[Tensor, Tensor]:
        def where_full(levels: Tensor, samples: Tensor, least: int) -> Tensor:
            count = samples.isfinite().sum(-1)
            full = count >= (count.amax(-1, keepdim=True) // 2).clamp_min(least)
            return torch.where(full, levels, torch.nan)

        return (
            where_full(residual_factor * of_residual, self.residual, 1),
            where_full(second_factor * of_second, self.second, _LEAST_SECOND_DIFFERENCES),
        )


def sample_blocks(images: Tensor) -> Tensor:
    """Blocks with a rim of one pixel, (N, C, rows, columns, side, side); NaN lies outside."""
    side = _BLOCK + 2
    height, width = images.shape[-2:]
    if min(height, width) < side:
        images = pad(
            images, (1, max(side - width - 1, 0), 1, max(side - height - 1, 0)), value=torch.nan
        )
    for dim in (2, 3):
        room = images.shape[dim] - side
        count = min(-(-room // _BLOCK), BLOCKS_A_SIDE - 1)
        images = images.unfold(dim, side, max(room // max(count, 1), 1))
    return images
