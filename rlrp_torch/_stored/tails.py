"""Whether pixels that stand far out are noise or signal.

Noise strikes single pixels, upwards and downwards alike. A line has a neighbour like itself, a star
has a halo, and photons only ever add to darkness.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._stored.cells import LEAST
from rlrp_torch._support.tensors import image_sum
from rlrp_torch.operators.statistics import ramp

# A spike lies this many noise levels beyond all of its neighbours.
_SPIKE = 2.5
_LEAST_NEIGHBOURS = 4
# Eight neighbours seldom span more noise levels than this.
_SPREAD = 4
# The share of spikes: Gaussian noise has about 0.001, and Student-t(2) noise 0.03.
_SPIKE_SHARE = (0.004, 0.014)
# The share of all sharp detail that is lone pixels: the dots of printed text make about 0.04.
_LONE_SHARE = (0.08, 0.2)
# Clipping cuts strong noise's tails off, but leaves piles at both ends of the range.
_PILE_SHARE, _STRONG = (0.001, 0.004), 0.065


class Ring(NamedTuple):
    """The highest and the lowest of each pixel's eight neighbours, passing over NaN."""

    high: Tensor
    low: Tensor

    @staticmethod
    def of(images: Tensor, lag: int = 1) -> "Ring":
        images = images.detach()
        high, low = (
            _around(images.nan_to_num(none), combine, none, lag)
            for combine, none in ((torch.maximum, -torch.inf), (torch.minimum, torch.inf))
        )
        return Ring(high, low)

    def level_with(self, images: Tensor) -> Tensor:
        """Where a pixel equals all of its neighbours."""
        return (self.high == images) & (self.low == images)


def tails_of(images: Tensor, ring: Ring, level: Tensor, grainy: Tensor) -> Tensor:
    """From 0 for light tails to 1 for heavy ones, (N, 1, 1, 1).

    Args:
        images: In units of their contrast, with NaN at the pixels that were not observed.
        level: The noise level at each pixel.
        grainy: Where true, a spike is judged by the neighbours two pixels away.
    """
    known = images.isfinite()
    neighbours = _around(known.to(images.dtype), torch.add, 0.0, 1)
    judged = known & (neighbours >= _LEAST_NEIGHBOURS)
    total = image_sum(judged & (ring.high > ring.low)).clamp_min(1)
    high, low = (torch.where(grainy, *pair) for pair in zip(Ring.of(images, 2), ring, strict=True))
    spiky = _spiky(images, Ring(high, low), level, judged, total)

    # An outlier among holes cannot be judged, and must not set the range either.
    alone = ~known | (neighbours == 0)
    highest = images.detach().masked_fill(alone, -torch.inf).amax((2, 3), keepdim=True)
    lowest = images.detach().masked_fill(alone, torch.inf).amin((2, 3), keepdim=True)
    piles = torch.minimum(
        image_sum((images == highest) & (ring.low < highest)) - images.shape[1],
        image_sum((images == lowest) & (ring.high > lowest)) - images.shape[1],
    )
    strength = (level.mean((2, 3), keepdim=True) / (highest - lowest + LEAST)).amax(1, keepdim=True)
    clipped = ramp(piles / total, *_PILE_SHARE) * (strength > _STRONG)

    margin = 2 * (ring.high - ring.low) + 2 * _SPIKE * level
    photon = (ring.high == lowest) | ((ring.low == lowest) & (images < highest))
    lone = judged & (((images - ring.high > margin) & ~photon) | (ring.low - images > margin))
    filled = images.nan_to_num(0)
    detail = judged * (filled - _around(filled, torch.add, 0.0, 1) / neighbours.clamp_min(1))
    # The fourth power leaves only the sharpest detail.
    detail = (detail / (detail.detach().abs().amax((1, 2, 3), keepdim=True) + LEAST)).square() ** 2
    impulses = ramp(image_sum(lone * detail) / (image_sum(detail) + LEAST), *_LONE_SHARE)
    return torch.maximum(impulses, torch.maximum(spiky, clipped))


def tails_of_removed(removed: Tensor, known: Tensor, level: Tensor) -> Tensor:
    """The same from what a method took for noise, where sharp texture no longer hides spikes.

    On a clean image the level is zero, and the method's own ripples must not pass for spikes. So a
    spike also stands out from the spread of its neighbours, and from all that was removed.
    """
    ring, total = Ring.of(removed), image_sum(known.expand_as(removed)).clamp_min(1)
    typical = image_sum(removed.abs()) / total
    level = torch.maximum(level, torch.maximum((ring.high - ring.low) / _SPREAD, typical / 2))
    return _spiky(removed, ring, level, known, total)


def _spiky(images: Tensor, ring: Ring, level: Tensor, judged: Tensor, total: Tensor) -> Tensor:
    up, down = (judged & (gap > _SPIKE * level) for gap in (images - ring.high, ring.low - images))
    return ramp(2 * torch.minimum(image_sum(up), image_sum(down)) / total, *_SPIKE_SHARE)


def _around(
    images: Tensor, combine: Callable[[Tensor, Tensor], Tensor], outside: float, lag: int
) -> Tensor:
    """Combine the eight pixels that lie `lag` away from each."""
    height, width = images.shape[-2:]
    wide = pad(images, (lag,) * 4, value=outside)
    beside = combine(wide[..., :width], wide[..., 2 * lag :])
    rows = combine(beside, wide[..., lag:-lag])
    return combine(
        combine(rows[..., :height, :], rows[..., 2 * lag :, :]), beside[..., lag:-lag, :]
    )
