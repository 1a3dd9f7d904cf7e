"""A weight for total variation that falls along a cartoon's outlines.

Total variation rounds corners and dims small shapes, and what it takes from them ends up in the
texture. Solving again with less weight on the outlines that were found gives it back.
"""

from dataclasses import dataclass

from torch import Tensor

from rlrp_torch.auto.constants import OutlineConstants
from rlrp_torch.operators import gradient
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.operators.statistics import middle
from rlrp_torch.solvers.result import Decomposition


@dataclass(frozen=True)
class Outlines:
    """The factors on τ in the rounds of `edges=True`.

    `texture` has divided μ. Outlines are sought without it, and keep their price beside μ, so it
    acts only between them. Otherwise a cartoon that lost some contrast would lose its outlines too,
    and with them the rest.
    """

    noise: Tensor
    contrast: Tensor
    scale: float
    constants: OutlineConstants
    texture: float = 1.0

    @property
    def first(self) -> float:
        return self.constants.first_tau / self.texture

    def factor(self, parts: Decomposition, *, last: bool) -> Tensor:
        """For the round after the one that gave these parts, as (N, 1, H, W)."""
        k, scale, contrast = self.constants, self.scale, self.contrast
        # What is coarse in the texture was taken from the cartoon, and shows outlines that it lost.
        shapes = parts.cartoon + gaussian_mean(parts.texture, k.lost_sigma * scale)
        field = gradient(gaussian_mean(shapes, k.sigma * scale) / contrast, "reflect")

        def steepness(field: Tensor, least: float) -> Tensor:
            slope = field.square().sum(1).mean(1, keepdim=True).sqrt()
            # Most pixels lie between outlines, so the median slope is that of the texture left.
            left = k.texture * middle(slope, None)
            floor = (least**2 + (k.noise * self.noise / contrast).square()) / scale**2
            return slope.square() / (floor + left.square())

        # A material shades all channels alike, so a far fainter change of colour marks an outline.
        grey = field.mean(2, keepdim=True)
        squared = steepness(grey, k.slope) + steepness(field - grey, k.colour_slope)
        factor = k.steep_tau + (k.flat_tau - k.steep_tau) / (1 + squared.square())
        flatness = last / (1 + squared.square()) ** 4
        return factor * self.texture ** (flatness - 1)
