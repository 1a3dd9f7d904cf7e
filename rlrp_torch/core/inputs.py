"""The one place where a caller's image and operator are checked."""

from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.tensors import has_values
from rlrp_torch.core.overflow import require_in_graph
from rlrp_torch.operators import Identity, Operator, known_pixels

_SCALED_TYPES = (torch.uint8, torch.uint16, torch.uint32, torch.int8, torch.int16)
_ALL_HIDDEN = "the mask (known) hides every pixel of an image; true means observed"
_HIDE_THEM = "at observed pixels; hide them with a mask: rl.Mask(image.isfinite())"


def as_float(image: Tensor) -> Tensor:
    """Floats as they are; integers and booleans as float32, scaled by their type's range."""
    if image.is_floating_point():
        return image
    if image.dtype == torch.bool:
        return image.float()
    if image.dtype not in _SCALED_TYPES:
        raise TypeError(
            f"an image of type {image.dtype} has no usual range: convert it to float, "
            "for example image.float() / 255"
        )
    return image.float() / torch.iinfo(image.dtype).max


def as_batch(image: Any) -> Tensor:
    """The image as (N, C, H, W), in float32 or float64."""
    if not isinstance(image, Tensor):
        raise TypeError(
            f"the image must be a torch.Tensor, not {type(image).__name__}; "
            "rl.decompose also takes NumPy arrays and PIL images, and rl.read_image reads files"
        )
    shape = tuple(image.shape)
    if not 2 <= len(shape) <= 4 or image.numel() == 0:
        raise ValueError(f"the image must be (H, W), (C, H, W) or (N, C, H, W), not {shape}")
    if len(shape) > 2 and looks_channels_last(channels=shape[-3], width=shape[-1]):
        raise ValueError(
            f"shape {shape} looks channels-last (H, W, C), but images are channels-first "
            "(C, H, W): use image.movedim(-1, -3) (permute), or rl.decompose(..., channel_axis=-1)"
        )
    batch = as_float(image)[(None,) * (4 - len(shape))]
    return batch.to(torch.promote_types(batch.dtype, torch.float32)).contiguous()


def unbatched(images: Tensor, dim: int, dtype: torch.dtype) -> Tensor:
    """Undo `as_batch`, for an image that had `dim` dimensions."""
    for _ in range(4 - dim):
        images = images.squeeze(0)
    return images.to(dtype)


def looks_channels_last(*, channels: int, width: int) -> bool:
    return (width == 3 and channels not in (1, 3)) or (width in (1, 2, 4) and channels > 4)


def as_operator(operator: Any) -> Operator:
    if operator is None:
        return Identity()
    if not (hasattr(operator, "A") and hasattr(operator, "A_adjoint")):
        raise TypeError(
            f"the operator must have methods A and A_adjoint, which {type(operator).__name__} "
            "lacks; wrap a mask in rl.Mask and a kernel in rl.Blur"
        )
    return operator


def measured(observed: Tensor, operator: Operator) -> Tensor:
    """The observation with its hidden pixels set to zero, and every other one checked."""
    known = known_pixels(operator, observed)
    if known is not None:
        observed = torch.where(known, observed, 0)
    if torch.compiler.is_compiling():
        if known is not None:
            observed = require_in_graph(observed, known.flatten(1).any(1).all(), _ALL_HIDDEN)
        message = f"the image has NaN or infinite values {_HIDE_THEM}"
        return require_in_graph(observed, observed.isfinite().all(), message)
    if not has_values(observed):
        return observed
    if known is not None and not known.flatten(1).any(1).all():
        raise ValueError(_ALL_HIDDEN)
    # A sum is a far cheaper screen than a test of each pixel.
    if not observed.detach().sum().isfinite() and (count := int((~observed.isfinite()).sum())):
        raise ValueError(f"the image has {count} NaN or infinite values {_HIDE_THEM}")
    return observed
