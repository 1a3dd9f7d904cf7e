"""NumPy arrays and PIL images on their way in and out of `decompose`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrp_torch.core.result import Decomposition

_PIL_GREY_MODES = ("1", "L", "LA", "La")
_PIL_DEEP_MODES = ("F", "I;16", "I;16L", "I;16B", "I;16N")


def as_tensor(image: Any, channel_axis: int | None) -> tuple[Tensor, int | None]:
    """The image with its channels first, and the axis where they were."""
    if hasattr(image, "getbands"):
        image = _pil_pixels(image)
        channel_axis = -1 if image.ndim == 3 else None
    if isinstance(image, np.ndarray):
        # A copy, since torch takes no foreign byte order, negative strides or read-only memory.
        image = torch.from_numpy(np.array(image, dtype=image.dtype.newbyteorder("="), order="C"))
    if not isinstance(image, Tensor):
        raise TypeError(
            f"the image must be a tensor, a NumPy array or a PIL image, not {type(image).__name__}"
            "; rl.read_image reads a file"
        )
    if channel_axis is None:
        return image, None
    if image.dim() < 3 or not -image.dim() <= channel_axis < image.dim():
        raise ValueError(
            f"an image of shape {tuple(image.shape)} has no channel_axis={channel_axis}"
        )
    return image.movedim(channel_axis, -3), channel_axis


def _pil_pixels(picture: Any) -> np.ndarray:
    """Grey or RGB pixels. Alpha is not part of the picture that is decomposed."""
    if picture.mode == "I":
        picture = picture.convert("I;16")
    if picture.mode not in _PIL_DEEP_MODES:
        picture = picture.convert("L" if picture.mode in _PIL_GREY_MODES else "RGB")
    return np.asarray(picture)


def as_given(parts: Decomposition, image: Any, channel_axis: int | None) -> Decomposition[Any]:
    """The result in the caller's layout, and in NumPy unless `image` was a tensor."""
    if channel_axis is not None:
        parts = parts.map(lambda images: images.movedim(-3, channel_axis))
    if isinstance(image, Tensor):
        return parts
    return replace(
        parts.map(Tensor.numpy),
        iterations=parts.iterations.numpy(),
        converged=parts.converged.numpy(),
        certify=parts.certify and partial(_in_numpy, parts.certify),
    )


def _in_numpy(compute: Callable[[], Tensor]) -> np.ndarray:
    return compute().numpy()
