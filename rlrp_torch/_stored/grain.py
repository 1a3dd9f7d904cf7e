"""Noise that demosaicing, resizing or JPEG has spread over several pixels.

A fine, even texture such as sand can have the very same statistics. So grain is believed only in
proportion to the evidence: the stronger it would be beside the picture that it lies on, the more
of the image's cells must hold nothing else. A close-up of a material has no picture beneath, and
stays whole.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rlrp_torch._stored.cells import LEAST, Cells, mean_where
from rlrp_torch._support.order import median
from rlrp_torch.operators.statistics import quantile, ramp, spread_of

#: Roughness has levelled off when it grows by less than this from one lag to the next.
LEVEL_RATIO = 1.25
# Cells this much rougher than the calmest tenth hold texture, however level they are.
_CALM_BAND = 3.0
# The share of level cells, over the grain's strength, from no belief to full belief.
_FINE_EVIDENCE, _COARSE_EVIDENCE = (2.5, 3.5), (5.0, 9.0)
# Removing grain this faint does no harm if it was texture, so a few level cells are enough.
_HARMLESS, _FEW_CELLS = (0.04, 0.025), (0.01, 0.03)
# Texture seldom lacks the finest detail as wholly as enlarged noise does, so that is evidence too.
_ENLARGED, _EVIDENCE_OF_ENLARGING = (2.8, 3.5), 2.0
# Sharpening makes grain rougher at one lag than at the next, but a periodic pattern far more so.
_PERIODIC = 0.45
# Noise leaves no cell much calmer than itself, as the sky is beside gravel. Only faint grain, as a
# share of the contrast, may be uneven, because JPEG erases it here and there.
_STRONG, _ABOVE_THE_FLOOR = (0.02, 0.04), (1.45, 1.65)
# The roughness where it has levelled off over that between neighbours, from white to grainy.
_GRAINY = (1.4, 1.7)
# Channels whose finest detail correlates this well come from one sensor.
_SHARED = 0.3


class Grain(NamedTuple):
    """What the level cells say. Each is (N, C, 1 or cells)."""

    roughness: Tensor
    """Of each cell, where it has levelled off."""
    chosen: Tensor
    """The cells that hold noise alone."""
    share: Tensor
    strength: Tensor
    """Their roughness over the spread of all cells' brightness."""
    rise: Tensor
    """Their roughness over that between neighbouring pixels."""
    uneven: Tensor
    """From 0 to 1: whether other cells are too calm for strong noise to lie on them."""

    @staticmethod
    def fine(cells: Cells) -> "Grain":
        """Grain that has levelled off at a lag of 2."""
        _, at_2, at_4, at_8 = cells.roughness
        level = (at_4 < LEVEL_RATIO * at_2) & (at_8 < LEVEL_RATIO**2 * at_2)
        return Grain._of(cells, at_2, level & (torch.minimum(at_4, at_8) > _PERIODIC * at_2))

    @staticmethod
    def coarse(cells: Cells) -> "Grain":
        """Grain that has levelled off at a lag of 4."""
        _, _, at_4, at_8 = cells.roughness
        return Grain._of(cells, at_4, (at_8 < LEVEL_RATIO * at_4) & (at_8 > _PERIODIC * at_4))

    @staticmethod
    def _of(cells: Cells, roughness: Tensor, level: Tensor) -> "Grain":
        calmest = quantile(torch.where(cells.valid, roughness.detach(), torch.nan), 0.1)
        chosen = cells.valid & level & (roughness < _CALM_BAND * calmest[..., None])
        mean = mean_where(roughness, chosen)
        picture = spread_of(cells.brightness)[..., None]
        return Grain(
            roughness,
            chosen,
            mean_where(chosen.to(mean.dtype), cells.valid),
            (mean + LEAST) / (picture + LEAST),
            mean / mean_where(cells.roughness[0], chosen).clamp_min(LEAST),
            ramp(mean, *_STRONG) * ramp(mean / calmest[..., None], *_ABOVE_THE_FLOOR),
        )

    @property
    def grainy(self) -> Tensor:
        """From 0 where the level cells hold white noise, to 1."""
        return ramp(self.rise, *_GRAINY)


def believed(fine: Grain, coarse: Grain, cells: Cells) -> tuple[Grain, Tensor]:
    """The likelier of the two, and the belief in it from 0 to 1."""
    enlarged = 1 + _EVIDENCE_OF_ENLARGING * ramp(fine.rise, *_ENLARGED)
    for_fine = ramp(enlarged * fine.share / fine.strength, *_FINE_EVIDENCE)
    for_fine = for_fine * ramp(fine.share, *_FEW_CELLS)
    for_coarse = torch.maximum(
        ramp(coarse.share / coarse.strength, *_COARSE_EVIDENCE), ramp(coarse.strength, *_HARMLESS)
    )
    for_coarse = for_coarse * ramp(coarse.share, *_FEW_CELLS)
    # Whatever has levelled off at 2 has at 4 as well, where the picture adds more to it.
    is_fine = (for_fine > for_coarse) | ((for_fine == for_coarse) & (fine.share > coarse.share / 2))
    grain = Grain(*(torch.where(is_fine, *pair) for pair in zip(fine, coarse, strict=True)))
    belief = torch.where(is_fine, for_fine, for_coarse) * grain.grainy * (1 - grain.uneven)
    if belief.shape[1] == 1:
        return grain, belief

    # Channels that share their grain vote, as one that is partly black or saturated misjudges it.
    surest = belief.argmax(1, keepdim=True)
    lead = Grain(*(field.take_along_dim(surest, 1) for field in grain))
    most = belief.amax(1, keepdim=True)
    voted = median(belief[..., 0])[:, None, None].lerp(most, ramp(lead.rise, *_ENLARGED))
    lead = lead._replace(
        roughness=torch.where(is_fine.take_along_dim(surest, 1), fine.roughness, coarse.roughness),
        chosen=lead.chosen & cells.valid,
    )
    shared = mean_where(cells.agreement, lead.chosen) > _SHARED
    outvoted = shared & (belief < voted / 2)
    grain = Grain(*(torch.where(outvoted, *pair) for pair in zip(lead, grain, strict=True)))
    return grain, torch.where(outvoted | (shared & (belief > 2 * voted)), voted, belief)
