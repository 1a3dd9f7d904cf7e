"""A page of an image file: its pixels, and what must be carried to a file made from it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rlrp_torch.arrays import filled

if TYPE_CHECKING:
    from rlrp_torch.files.formats.tiff_header import Header

Samples = NDArray[Any]
Item = TypeVar("Item")

FLOAT_BITS = 32
_TRANSPOSED = (5, 6, 7, 8)  # Of the orientations.
_FLOAT = np.finfo(np.float32)
# How far from zero values may lie, in multiples of their spread. Within the first, float32 leaves
# thousands of levels. Beyond the second, the spread is mere rounding.
_FAR_FROM_ZERO, _CONSTANT = 2**10, 2**44


@dataclass(frozen=True)
class Picture:
    pixels: Tensor  # (C, H, W), upright; float32, or float64 as `float_type` says
    alpha: Tensor | None = None  # (1, H, W), not premultiplied
    bits: int = 8  # 8, 16 or FLOAT_BITS: the least that holds the file's samples
    profile: bytes | None = None  # ICC
    channels_first: bool = False  # the layout of a .npy file
    array_shape: tuple[int, ...] | None = None  # of the whole .npy file
    dpi: tuple[float, float] | None = None  # across and down
    white: float | None = None  # what 1 is written as, if not as 1.0 or the largest integer
    zero: float | None = None  # in a texture, the level that stands for none
    voids: Tensor | None = None  # bool (1 or C, H, W), true where the file has no data
    nodata: float | None = None  # the sample that marks a void
    header: "Header | None" = None  # a TIFF's tags
    colour_chunks: tuple[tuple[bytes, bytes], ...] = ()  # PNG's, each as its type and its body

    @classmethod
    def from_samples(
        cls,
        samples: Samples,
        *,
        white: float | None = None,
        orientation: int = 1,
        has_alpha: bool | None = None,
        own_units: bool = False,
        voids: Samples | None = None,
        **carried: Any,
    ) -> Self:
        """From (H, W) or (H, W, C) samples. Unless told, the last of 2 or 4 channels is alpha.

        `white` is the sample that becomes 1: unless given, the most that an integer type holds.
        Writing undoes that with `own_units`, and for integers that only a float file can hold.
        """
        integer = samples.dtype.kind in "iu"
        if white is None:
            white = np.iinfo(samples.dtype).max if integer else 1
        bits = min(8 * samples.itemsize if samples.dtype.kind in "bu" else FLOAT_BITS, FLOAT_BITS)
        planes = _planes(samples, orientation, float_type(samples))
        planes /= float(white)
        alpha = None
        if len(planes) in (2, 4) if has_alpha is None else has_alpha:
            planes, alpha = planes[:-1], planes[-1:]
        if white != 1 and (bits == FLOAT_BITS or (own_units and 255 < white < 65535)):
            carried["white"] = white
        if voids is not None and voids.any():
            carried["voids"] = _planes(voids, orientation, np.bool_)
        if carried.get("dpi") and orientation in _TRANSPOSED:
            carried["dpi"] = carried["dpi"][::-1]
        return cls(planes, alpha, bits, **carried)

    @property
    def known(self) -> Tensor | None:
        """False in voids and under alpha 0, or None if nothing is missing."""
        missing = self.voids
        if self.alpha is not None and (clear := self.alpha == 0).any():
            missing = clear if missing is None else missing | clear
        return None if missing is None else ~missing

    @property
    def filled(self) -> Tensor:
        """The pixels, with those that are missing filled in from around them."""
        return filled(self.pixels, self.known)

    @property
    def stated_white(self) -> float | None:
        """The white of its type. Floats and 32-bit integers are used for any range."""
        stated = self.bits != FLOAT_BITS or 1 < self.written_white < 2**16
        return self.written_white if stated else None

    @property
    def written_white(self) -> float:
        return self.white or (1 if self.bits == FLOAT_BITS else 2**self.bits - 1)

    @property
    def written_nodata(self) -> float | None:
        """The nodata value as near as this depth holds it, or None if it cannot."""
        if self.nodata is None:
            return None
        if self.bits == FLOAT_BITS:
            fits = abs(self.nodata) <= float(_FLOAT.max)
            return float(np.float32(self.nodata)) if fits else np.nan
        return self.nodata if 0 <= self.nodata < 2**self.bits and self.nodata % 1 == 0 else None

    @property
    def is_held(self) -> bool:
        """Whether this depth holds the known pixels, to within one of its levels."""
        if self.bits == FLOAT_BITS or self.pixels.dtype == torch.float64:
            return self.bits == FLOAT_BITS
        low, high = self.with_missing(0).aminmax()
        return bool(low * self.written_white >= -1 and high * self.written_white <= 2**self.bits)

    def with_missing(self, value: float) -> Tensor:
        """The pixels, with this value for those that are missing."""
        return self.pixels if (known := self.known) is None else self.pixels.where(known, value)

    def holding(self, sample: float) -> Tensor:
        """Where a page that was just read has this stored value."""
        white = self.header.white if self.header else self.written_white
        if white != 1:
            return self.pixels == self.pixels.new_tensor(sample) / float(white)
        return torch.from_numpy(is_nodata(self.pixels.numpy(), sample))

    def with_nodata(self, nodata: float) -> Self:
        return replace(self, nodata=nodata).with_voids(self.holding(nodata))

    def with_voids(self, voids: Tensor | None) -> Self:
        """With these voids, besides its own."""
        if voids is None or not voids.any():
            return self
        return replace(self, voids=voids if self.voids is None else voids | self.voids)

    def samples(self) -> Samples:
        """The inverse of `from_samples`. Integers are clipped and rounded; floats are kept."""
        planes = [*self.pixels, *([] if self.alpha is None else self.alpha)]
        floats = torch.promote_types(self.pixels.dtype, torch.float32)
        dtype = f"f{floats.itemsize}" if self.bits == FLOAT_BITS else f"u{self.bits // 8}"
        samples = np.empty((*planes[0].shape, len(planes)), dtype)
        for index, plane in enumerate(planes):  # One plane's temporaries at a time.
            plane = plane.detach().cpu().to(floats) * float(self.written_white)
            if self.bits != FLOAT_BITS:
                plane = plane.clamp_(0, 2**self.bits - 1).round_()
            samples[..., index] = plane.numpy()
        if (nodata := self.written_nodata) is not None:
            self._mark_voids(samples[..., : len(self.pixels)], nodata)
        return samples[..., 0] if len(planes) == 1 else samples

    def _mark_voids(self, samples: Samples, nodata: float) -> None:
        """A result that happens to equal `nodata` is moved off it, or it would become a void."""
        if self.bits == FLOAT_BITS:
            samples[samples == nodata] = nodata * (1 - 1e-5) or _FLOAT.tiny
        else:
            samples[samples == nodata] = nodata - 1 if nodata else 1
        if self.voids is not None:
            samples[self.voids.expand_as(self.pixels).permute(1, 2, 0).numpy()] = nodata


Pages = Sequence[Picture]


def on_demand(count: int, make: Callable[[int], Item]) -> Sequence[Item]:
    """Pages that are made as they are used, so that memory holds only a stack's stored samples.

    A single one is made at once, which frees whatever `make` holds.
    """
    return [make(0)] if count == 1 else _OnDemand(range(count), make)


def changed(pages: Pages, change: Callable[[Picture], Item]) -> Sequence[Item]:
    return on_demand(len(pages), lambda index: change(pages[index]))


@dataclass
class _OnDemand(Sequence[Item]):
    indices: range
    make: Callable[[int], Item]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Any) -> Any:
        return self.make(self.indices[index])

    def __iter__(self) -> Iterator[Item]:
        return map(self.make, self.indices)


class PixelLimitError(ValueError):
    values: int  # In all pages and bands.


class Limits(NamedTuple):
    max_pixels: int
    copies: int = 1  # How many times the caller will hold a page as floats.

    def check(self, pixels: int, bands: int = 1, pages: int = 1) -> None:
        """Refuse a file by its header, before it is decoded. Every four bands count as a page."""
        counted = pixels * pages * -(-bands // 4)
        if counted > self.max_pixels:
            error = PixelLimitError(
                f"{counted:,} pixels are more than the limit of {self.max_pixels:,}; "
                "raise it with --max-pixels (max_pixels= in Python)"
            )
            error.values = pixels * bands * pages
            raise error
        if counted == 0:
            raise ValueError("it holds no pixels")
        needed = pixels * bands * (pages + 4 * self.copies)
        try:
            np.empty(needed, np.uint8)  # Memory that is never touched costs no time.
        except MemoryError:
            raise MemoryError(
                f"its {pixels * pages:,} pixels need at least {needed / 1e9:.1f} GB of memory, "
                "which this process cannot get; allow it more, or cut the image into pieces"
            ) from None


def float_type(samples: Samples) -> type:
    """float32, unless a band of these (H, W, C) samples has levels that only float64 separates."""
    if np.can_cast(samples.dtype, np.float32):
        return np.float32
    step = math.isqrt(samples.size >> 16) + 1
    for band in np.atleast_3d(samples)[::step, ::step].T:
        levels = np.unique(band[np.isfinite(band)])
        if len(levels) > 1:
            low, middle, high = (float(levels[len(levels) * part // 4]) for part in (1, 2, 3))
            if _FAR_FROM_ZERO * (high - low) < abs(middle) < _CONSTANT * (high - low):
                return np.float64
    return np.float32


def is_nodata(samples: Samples, nodata: float) -> Samples:
    if samples.dtype.kind != "f":
        return samples == nodata
    if math.isnan(nodata):
        return np.isnan(samples)
    with np.errstate(over="ignore"):
        if 1e38 < abs(nodata) < math.inf:  # The least float, which every program rounds its way.
            return math.copysign(1, nodata) * samples > 1e38
        return samples == samples.dtype.type(nodata)


def upright(samples: Samples, orientation: int) -> Samples:
    """Undo an orientation as TIFF and EXIF number them."""
    if orientation in _TRANSPOSED:
        samples = samples.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        samples = samples[::-1]
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples


def as_oriented(samples: Samples, orientation: int) -> Samples:
    """The inverse of `upright`. Only the quarter turns are not their own."""
    return upright(samples, {6: 8, 8: 6}.get(orientation, orientation))


def _planes(samples: Samples, orientation: int, dtype: type) -> Tensor:
    planes = upright(np.atleast_3d(samples), orientation).transpose(2, 0, 1)
    with np.errstate(over="ignore"):  # The least float64 is a usual nodata value.
        return torch.from_numpy(np.array(planes, dtype=dtype, order="C"))
