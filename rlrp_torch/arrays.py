"""NumPy arrays and PIL images on their way in and out, and which value is white in them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrp_torch.operators import (
    Compose,
    Identity,
    Mask,
    Operator,
    UnsupportedOperatorError,
    first_guess,
)
from rlrp_torch.solvers.inputs import as_batch, as_operator, looks_channels_last, measured
from rlrp_torch.solvers.result import Decomposition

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


def as_planes(image: Any, channel_axis: int | None = None) -> tuple[Tensor, Tensor | None]:
    """Any image that `decompose` takes, with its channels first, and where it is known.

    Unless `channel_axis` says otherwise, a shape such as (H, W, 3) has its channels last.
    """
    shape: tuple[int, ...] = getattr(image, "shape", ())
    if channel_axis is None and len(shape) > 2:
        channel_axis = -1 if looks_channels_last(channels=shape[-3], width=shape[-1]) else None
    planes, channel_axis = as_tensor(image, channel_axis)
    return planes, known_in(image, channel_axis)


def _pil_pixels(picture: Any) -> np.ndarray:
    """Grey or RGB pixels. Alpha is not part of the picture that is decomposed."""
    if picture.mode == "I":
        picture = picture.convert("I;16")
    if picture.mode not in _PIL_DEEP_MODES:
        picture = picture.convert("L" if picture.mode in _PIL_GREY_MODES else "RGB")
    return np.asarray(picture)


def known_in(image: Any, channel_axis: int | None) -> Tensor | None:
    """False where a masked array is masked or a PIL image is transparent; None if nowhere."""
    if isinstance(image, np.ma.MaskedArray):
        known = as_tensor(~np.ma.getmaskarray(image), channel_axis)[0]
    elif getattr(image, "has_transparency_data", False):
        alpha = image if "A" in image.getbands() else image.convert("LA")
        known = torch.from_numpy(np.asarray(alpha.getchannel("A")) > 0)
    else:
        return None
    return None if known.all() else known


def masked(operator: Operator | None, known: Tensor | None) -> Operator | None:
    """The operator, followed by the mask that came with the image."""
    if known is None:
        return operator
    operator = as_operator(operator)
    return Mask(known) if isinstance(operator, Identity) else Compose(operator, Mask(known))


def split_around_holes(
    method: Callable[..., Decomposition],
    image: Tensor,
    operator: Operator | None,
    known: Tensor | None,
    **options: Any,
) -> Decomposition:
    """Hide an image's own holes, or fill them first for a method that takes no mask."""
    try:
        return method(image, masked(operator, known), **options)
    except UnsupportedOperatorError:
        if known is None:
            raise
    whole = filled(measured(as_batch(image), Mask(known)), known)
    return method(whole.reshape(image.shape), operator, **options)


def filled(images: Tensor, known: Tensor | None) -> Tensor:
    """Images whose missing pixels are filled in from around them."""
    if known is None:
        return images
    batch = images.where(known, 0)[(None,) * (4 - images.dim())]
    return first_guess(Mask(known), batch).reshape(images.shape)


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


# Each usual white, and the brightest value for which it is supposed: noise and ringing overshoot.
_WHITES = {1.0: 8, 255.0: 400, 4095.0: 6000, 65535.0: 100_000}
_SPARED = 0.01  # The share of values that may be outliers.
# Two exposures of one scene are seldom further apart, while the usual units are 255 times apart.
_EXPOSURES = 64


def type_white(values: Tensor) -> float | None:
    """The largest value of an integer type, or None for floats."""
    if values.is_floating_point():
        return None
    return 1 if values.dtype == torch.bool else torch.iinfo(values.dtype).max


def supposed_white(values: Tensor) -> float:
    """1, the white of 8, 12 or 16 bits, or beyond those a power of two."""
    sizes = _sizes(values)
    sizes = sizes[sizes > 0]  # A black background says nothing about the range.
    if not len(sizes):
        return 1.0
    top = float(sizes.kthvalue(len(sizes) - int(_SPARED * len(sizes))).values)
    fitting = (white for white, most in _WHITES.items() if top <= most)
    return next(fitting, 2.0 ** min(math.ceil(math.log2(top)), 127))


def white_beside(values: Tensor, other: Tensor, white: float) -> float:
    """The white of another version of the image `other`: the same, unless their levels deny it."""
    dim, bright = sorted(float(_sizes(each).mean()) for each in (values, other))
    return supposed_white(values) if bright > _EXPOSURES * dim else white


def _sizes(values: Tensor) -> Tensor:
    sizes = values.detach().flatten().float().abs()
    return sizes[sizes.isfinite()]
