"""A last look at the split, over a wider neighbourhood than a solver's stages see."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from rlrp_torch.unrolled.network.filters import Planes, background
from rlrp_torch.unrolled.network.observation import Observation
from rlrp_torch.unrolled.network.unet import UNet

_COARSE_CELL = 32
_LARGEST_RESIDUAL = 2.0


class CartoonRefiner(nn.Module):
    """Moves coarse texture out of a cartoon, and outlines back in. It leaves their sum alone.

    Args:
        widths, depths: The channels and residual blocks of each level of its U-Net.
    """

    def __init__(
        self, *, widths: Sequence[int] = (24, 32, 48, 64), depths: Sequence[int] = (1, 2, 2, 3)
    ) -> None:
        super().__init__()
        self.widths, self.depths = widths, depths
        self.unet = UNet(1 + 3 * 3, 3, widths, depths)

    def forward(self, restored: Tensor, cartoon: Tensor, removed: Tensor, colour: bool) -> Tensor:
        """The corrected cartoon. `removed` is that of `removed_noise`."""
        planes = Planes(cartoon, colour=colour, multiple=2 ** len(self.widths))
        fine, coarse = background(cartoon), background(cartoon, _COARSE_CELL)
        bands = (restored - cartoon, cartoon - fine, fine - coarse)
        images = torch.stack([planes.of(band) for band in bands], 2).flatten(1, 2)
        level = planes.for_each(removed).expand_as(images[:, :1])
        changes, _ = self.unet(torch.cat([level, images], 1), planes.channels)
        return cartoon + planes.images(changes)


def removed_noise(seen: Observation, restored: Tensor) -> Tensor:
    """The size of what a solver took for noise, (N, 1, 1, 1)."""
    return seen.mean(seen.residual(restored).abs().clamp(max=_LARGEST_RESIDUAL))
