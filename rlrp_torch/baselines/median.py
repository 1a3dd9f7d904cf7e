"""The median filter."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.checks import check_count, check_limit
from rlrp_torch._support.limits import LARGEST_WINDOW
from rlrp_torch._support.order import median
from rlrp_torch.baselines.base import About
from rlrp_torch.baselines.denoiser import SPLIT_SPACE, DenoisingBaseline, all_cartoon
from rlrp_torch.operators import Mask, Operator, first_guess, known_pixels
from rlrp_torch.operators.statistics import quantile
from rlrp_torch.solvers.result import Decomposition

# The windows of this many rows are sorted at a time, which bounds the memory.
_BAND = 128


class Median(DenoisingBaseline):
    """The median of the known pixels in a square window. Wider holes are filled smoothly.

    Args:
        size: The window's side, an odd number. By default the one nearest to 3 × `smoothing`.
        smoothing, texture: See `DenoisingBaseline`.
    """

    about = About(
        source="the median filter",
        closeness="the standard method",
        operators=("identity", "mask"),
        search_space={"smoothing": (0.7, 3.0)},
        split_space=SPLIT_SPACE,
    )

    def __init__(
        self, *, size: int | None = None, smoothing: float = 1.0, texture: float = 1.0
    ) -> None:
        super().__init__(smoothing=smoothing, texture=texture)
        if size is not None:
            check_count("size", size)
        self.size = size or 2 * int(1.5 * smoothing) + 1
        check_limit("size", self.size, LARGEST_WINDOW)
        if self.size % 2 == 0:
            raise ValueError(f"size must be odd, not {size}")

    def restore(self, observed: Tensor, operator: Operator) -> Decomposition:
        return all_cartoon(median_filter(observed, known_pixels(operator, observed), self.size))


def median_filter(images: Tensor, known: Tensor | None, size: int) -> Tensor:
    pixels = images if known is None else torch.where(known, images, torch.nan)
    padded = pad(pixels, 4 * [size // 2], mode="replicate")
    windows = padded.unfold(2, size, 1).unfold(3, size, 1)
    bands = (band.flatten(4) for band in windows.split(_BAND, 2))
    if known is None:
        return torch.cat([median(band) for band in bands], 2)
    # An even count has two middle values, and torch.nanmedian would always take the darker.
    medians = torch.cat([quantile(band, 0.5) for band in bands], 2)
    return first_guess(Mask(medians.isfinite()), medians.nan_to_num())
