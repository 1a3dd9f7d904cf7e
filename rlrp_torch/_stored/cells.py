"""The roughness of each cell of a grid over the image, at several distances between pixels.

Noise is equally rough at every distance beyond the width of its grain. A picture is rougher the
further one looks. So a cell whose roughness levels off holds nothing but noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._stored.blocks import BLOCKS_A_SIDE
from rlrp_torch.operators.neighbourhoods import area_mean

LAGS = (1, 2, 4, 8)
#: Roughness below this share of the contrast is rounding. It keeps ratios and gradients finite.
LEAST = 1e-6
_RUN = 48
# The mean of √|z| for a standard normal z. Unlike a mean square, it is finite for Cauchy noise.
_MEAN_ROOT = 0.8222
_LEAST_FILLED = 0.2


class Cells(NamedTuple):
    """Each is (N, C, cells), after a first dimension for `LAGS` where it has one."""

    roughness: Tensor
    """The deviation of the white noise that has the same second differences at each lag."""
    valid: Tensor
    """Whether the cell has enough observed pixels for that."""
    brightness: Tensor
    agreement: Tensor
    """The correlation between the channels' second differences, (N, 1, cells)."""

    @staticmethod
    def of(images: Tensor, grid: tuple[int, int]) -> "Cells":
        """From images in units of their contrast, with NaN at the pixels that say nothing."""

        def average(values: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
            total, share = (area_mean(x, grid).flatten(2) for x in (values, counted))
            return total / share.clamp_min(LEAST), share

        roughness, valid = [], []
        for lag in LAGS:
            second = _second_difference(_second_difference(images, lag, -1), lag, -2)
            counted, second = second.isfinite().to(images.dtype), second.nan_to_num(0)
            root, share = average((second.abs() / 6 + LEAST).sqrt() * counted, counted)
            roughness.append((root / _MEAN_ROOT).square().clamp_min(LEAST))
            valid.append(share > _LEAST_FILLED)
            if lag == 2:
                # Signs have no units, and an empty channel has none.
                signs = second.detach().sign()
                count = signs.abs().sum(1, keepdim=True)
                same, _ = average(signs.sum(1, keepdim=True).square() - count, count**2 - count)
        brightness, _ = average(images.nan_to_num(0), images.isfinite().to(images.dtype))
        agreement = torch.sin(torch.pi / 2 * same)
        return Cells(torch.stack(roughness), torch.stack(valid).all(0), brightness, agreement)


def mosaic(images: Tensor) -> Tensor:
    """Evenly spread runs of a large image's rows and columns, kept apart by NaN."""
    for dim in (-2, -1):
        side = images.shape[dim]
        if side > BLOCKS_A_SIDE * (_RUN + LAGS[-1]):
            runs = images.movedim(dim, -1).unfold(-1, _RUN, (side - _RUN) // (BLOCKS_A_SIDE - 1))
            images = pad(runs, (LAGS[-1] // 2,) * 2, value=torch.nan).flatten(-2).movedim(-1, dim)
    return images


def mean_where(values: Tensor, chosen: Tensor) -> Tensor:
    """The mean over the chosen cells, keeping the dimension; zero if there are none."""
    total = torch.where(chosen, values, 0).sum(-1, keepdim=True)
    return total / chosen.sum(-1, keepdim=True).clamp_min(1)


def _second_difference(images: Tensor, lag: int, dim: int) -> Tensor:
    side = images.shape[dim]
    wide = pad(images, (lag, lag) if dim == -1 else (0, 0, lag, lag), value=torch.nan)
    return torch.add(wide.narrow(dim, 0, side) + wide.narrow(dim, 2 * lag, side), images, alpha=-2)
