"""NumPy's .npy: (H, W), (H, W, C) or (C, H, W), or a stack with more axes in front."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from rlrp_torch.files.picture import Limits, Pages, Picture, on_demand

# An axis no longer than this, beside two far longer ones, is hardly a side of the image.
FEW_BANDS = 16


def read(path: Path, name: str, limits: Limits) -> Pages:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "mmap length" in str(error) or "EOF" in str(error):
            raise ValueError("the file is truncated") from error
        raise
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it holds {array.dtype} values, not real numbers")
    if array.ndim < 2:
        raise ValueError(f"its shape {array.shape} has no rows and columns")
    axis = _band_axis(array.shape)
    stack = array[..., None] if axis is None else np.moveaxis(array, axis, -1)
    *outer, height, width, bands = stack.shape
    limits.check(height * width, bands, math.prod(outer))
    # NumPy's default integers say nothing about the range of the values.
    white = 1 if array.itemsize > 2 else None
    details: dict[str, Any] = {"channels_first": axis == -3, "array_shape": array.shape}

    def page(index: int) -> Picture:
        samples = stack[np.unravel_index(index, outer)]
        return Picture.from_samples(samples, white=white, has_alpha=False, **details)

    return on_demand(math.prod(outer), page)


def write(file: BinaryIO, name: str, pages: Pages) -> None:
    """Page by page, and not by `np.save`, which hides the cause of a failure."""
    shapes: set[object] = set()
    for page in pages:
        samples = np.atleast_3d(page.samples())
        # Other programs would take the last of these bands for alpha, if they came last.
        if page.channels_first or (len(page.pixels) in (2, 4) and page.array_shape is None):
            samples = np.moveaxis(samples, 2, 0)
        if not shapes:
            layout = {"descr": samples.dtype.str, "fortran_order": False}
            shape = _whole_shape(samples.shape, len(pages), page)
            npy_format.write_array_header_1_0(file, layout | {"shape": shape})
        shapes.add((samples.shape, samples.dtype))
        if len(shapes) > 1:
            raise ValueError("pages of different sizes cannot share a .npy file; use TIFF")
        file.write(np.ascontiguousarray(samples).data)


def _band_axis(shape: tuple[int, ...]) -> int | None:
    """-1 or -3, or None where the pages are grey."""
    if len(shape) == 2:
        return None
    first, middle, last = shape[-3:]
    if last <= 4:
        return -1
    if first in (1, 3):
        return -3
    if middle != last and (first == middle or 2 * last <= min(first, middle)):
        return -1
    if middle != last and min(middle, last) <= first < 4 * max(middle, last):
        raise ValueError(
            f"its shape {shape} may be {first} pages of {last} × {middle} pixels, or {last} bands "
            f"of {middle} × {first}; save the pages or bands as (N, 1, H, W)"
        )
    return -3 if len(shape) == 3 and first <= FEW_BANDS else None


def _whole_shape(shape: tuple[int, ...], count: int, page: Picture) -> tuple[int, ...]:
    if page.array_shape and math.prod(page.array_shape) == count * math.prod(shape):
        return page.array_shape
    if count > 1:
        return (count, *shape)
    return shape[:2] if shape[2] == 1 and shape[:2] == page.pixels.shape[1:] else shape
