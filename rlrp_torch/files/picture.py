"""One page of an image file: its pixels, and what must be carried to a file made from it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Samples = NDArray[Any]

FLOAT_BITS = 32


@dataclass(frozen=True)
class Picture:
    pixels: Tensor  # float32 (1 or 3, H, W), upright
    alpha: Tensor | None = None  # float32 (1, H, W), not premultiplied
    bits: int = 8  # 8, 16 or FLOAT_BITS: the least that holds the file's samples
    profile: bytes | None = None  # ICC
    gamma: float | None = None  # PNG's gAMA chunk
    channels_first: bool = False  # the layout of a .npy file

    @classmethod
    def from_samples(
        cls, samples: Samples, *, white: float | None = None, orientation: int = 1, **carried: Any
    ) -> Self:
        """From (H, W) or (H, W, C) samples: grey or RGB, then perhaps alpha.

        `white` is the sample that becomes 1: unless given, the most that an integer type holds.
        """
        integer = samples.dtype.kind in "iu"
        if white is None:
            white = np.iinfo(samples.dtype).max if integer else 1
        bits = 8 * samples.itemsize if samples.dtype.kind in "bu" else FLOAT_BITS
        upright = _upright(np.atleast_3d(samples), orientation).transpose(2, 0, 1)
        planes = torch.from_numpy(np.array(upright, dtype=np.float32, order="C"))
        planes /= float(white)
        colours = 3 if len(planes) >= 3 else 1
        alpha = planes[colours:] if len(planes) > colours else None
        return cls(planes[:colours], alpha, min(bits, FLOAT_BITS), **carried)

    def samples(self) -> Samples:
        """The inverse of `from_samples`. Integers are clipped and rounded; floats are kept."""
        planes = [*self.pixels, *([] if self.alpha is None else self.alpha)]
        dtype = {8: np.uint8, 16: np.uint16, FLOAT_BITS: np.float32}[self.bits]
        samples = np.empty((*planes[0].shape, len(planes)), dtype)
        for index, plane in enumerate(planes):  # One plane's temporaries at a time.
            plane = plane.detach().cpu().float()
            if self.bits != FLOAT_BITS:
                plane = plane.clamp(0, 1).mul_(2**self.bits - 1).round_()
            samples[..., index] = plane.numpy()
        return samples[..., 0] if len(planes) == 1 else samples


def check_size(pixels: int, max_pixels: int) -> None:
    """Refuse a file by its header, before its pixels are decoded."""
    if pixels > max_pixels:
        raise ValueError(
            f"{pixels:,} pixels are more than the limit of {max_pixels:,}; "
            "raise it with --max-pixels (max_pixels= in Python)"
        )
    if pixels == 0:
        raise ValueError("it holds no pixels")


def _upright(samples: Samples, orientation: int) -> Samples:
    """Undo an orientation as TIFF and EXIF number them."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        samples = samples[::-1]
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples
