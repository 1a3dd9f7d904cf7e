"""NumPy's .npy: (H, W), (H, W, C) or (C, H, W), or a stack with one more axis in front."""

import io
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rlrp_torch.files.picture import Picture, check_size


def read(path: Path, name: str, max_pixels: int) -> list[Picture]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it holds {array.dtype} values, not real numbers")
    stack = array[None, ..., None] if array.ndim == 2 else array[None] if array.ndim == 3 else array
    if stack.ndim != 4 or (stack.shape[3] > 4 and stack.shape[1] not in (1, 3)):
        raise ValueError(
            f"its shape {array.shape} is not (H, W), (H, W, C) or (C, H, W) with 1 or 3 colours; "
            "save a stack of grey pages as (N, 1, H, W)"
        )
    channels_first = stack.shape[3] > 4
    if channels_first:
        stack = np.moveaxis(stack, 1, 3)
    check_size(stack[..., :1].size, max_pixels)
    # NumPy's default integers say nothing about the range of the values.
    white = 1 if array.itemsize > 2 else None
    return [
        Picture.from_samples(page, white=white, channels_first=channels_first) for page in stack
    ]


def write(file: BinaryIO, name: str, pages: list[Picture]) -> None:
    arrays = [page.samples() for page in pages]
    if len({array.shape for array in arrays}) > 1:
        raise ValueError("pages of different sizes cannot share a .npy file; use TIFF")
    if len(arrays) > 1 or pages[0].channels_first:
        arrays = [np.atleast_3d(array) for array in arrays]
    if pages[0].channels_first:
        arrays = [np.moveaxis(array, 2, 0) for array in arrays]
    content = io.BytesIO()  # Writing to a real file, NumPy hides the cause of a failure.
    np.save(content, arrays[0] if len(arrays) == 1 else np.stack(arrays))
    file.write(content.getbuffer())
