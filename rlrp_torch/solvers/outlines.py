"""A weight for total variation that falls along a cartoon's outlines.

Total variation rounds corners and dims small shapes, and what it takes from them ends up in the
texture. Solving again with less weight on the outlines that were found gives it back.
"""

from torch import Tensor

from rlrp_torch.core.result import Decomposition
from rlrp_torch.noise.statistics import middle
from rlrp_torch.operators import gradient
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.solvers.constants import OutlineConstants


def outline_factor(
    parts: Decomposition, noise: Tensor, contrast: Tensor, scale: float, k: OutlineConstants
) -> Tensor:
    """The factor on τ at each pixel, (N, 1, H, W)."""
    # What is coarse in the texture was taken from the cartoon, and shows outlines that it lost.
    shapes = parts.cartoon + gaussian_mean(parts.texture, k.lost_sigma * scale)
    field = gradient(gaussian_mean(shapes, k.sigma * scale) / contrast, "reflect")

    def steepness(field: Tensor, least: float) -> Tensor:
        slope = field.square().sum(1).mean(1, keepdim=True).sqrt()
        # Most pixels lie between outlines, so the median slope is that of the texture that is left.
        left = k.texture * middle(slope, None)
        floor = (least**2 + (k.noise * noise / contrast).square()) / scale**2
        return slope.square() / (floor + left.square())

    # A material shades all channels alike, so a far fainter change of colour marks an outline.
    grey = field.mean(2, keepdim=True)
    squared = steepness(grey, k.slope) + steepness(field - grey, k.colour_slope)
    return k.steep_tau + (k.flat_tau - k.steep_tau) / (1 + squared.square())
