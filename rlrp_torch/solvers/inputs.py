"""The one place where a caller's image and operator, and a method's result, are checked."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rlrp_torch._support.tensors import has_values
from rlrp_torch.operators import Identity, Mask, Operator, is_built_in, known_pixels
from rlrp_torch.operators.borders import with_boundary
from rlrp_torch.operators.compose import stages_of
from rlrp_torch.operators.measurements import (
    Form,
    Formed,
    as_complex,
    as_pairs,
    in_real_form,
    probed_form,
)
from rlrp_torch.operators.prepared import fitted_to

_SCALED_TYPES = (torch.uint8, torch.uint16, torch.uint32, torch.int8, torch.int16)
_ALL_HIDDEN = "the mask (known) hides every pixel of an image; true means observed"
_HIDE_THEM = "at observed pixels; hide them with a mask: rl.Mask(image.isfinite())"


def as_float(image: Tensor) -> Tensor:
    """Floats as they are; integers and booleans as float32, scaled by their type's range."""
    if image.is_floating_point() or image.is_complex():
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
    """The image as (N, C, H, W) or (N, C, D, H, W), real and in float32 or float64."""
    if not isinstance(image, Tensor):
        raise TypeError(
            f"the image must be a torch.Tensor, not {type(image).__name__}; "
            "rl.decompose also takes NumPy arrays and PIL images, and rl.read_image reads files"
        )
    shape = tuple(image.shape)
    if not 2 <= len(shape) <= 5 or image.numel() == 0:
        raise ValueError(
            "the image must be (H, W), (C, H, W) or (N, C, H, W), or a volume (N, C, D, H, W), "
            f"not {shape}"
        )
    if len(shape) == 5 and looks_channels_last(channels=shape[1], width=shape[-1]):
        raise ValueError(
            f"shape {shape} looks channels-last, but volumes are (N, C, D, H, W): "
            "use volume.movedim(-1, 1)"
        )
    if len(shape) in (3, 4) and looks_channels_last(channels=shape[-3], width=shape[-1]):
        raise ValueError(
            f"shape {shape} looks channels-last (H, W, C), but images are channels-first "
            "(C, H, W): use image.movedim(-1, -3) (permute), or rl.decompose(..., channel_axis=-1)"
        )
    batch = _widened(image)[(None,) * (4 - len(shape))]
    return as_pairs(batch) if batch.is_complex() else batch


def _widened(values: Tensor) -> Tensor:
    values = as_float(values)
    return values.to(torch.promote_types(values.dtype, torch.float32)).contiguous()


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


class Layout(NamedTuple):
    """The way from a solver's real batches back to what its caller uses."""

    dim: int = 4
    complex_images: bool = False
    complex_data: bool = False

    # These give plain functions, which a compiled graph can return, unlike bound methods.
    def to_images(self, dtype: torch.dtype | None = None) -> Callable[[Tensor], Tensor]:
        return partial(_as_given, dim=self.dim, is_complex=self.complex_images, dtype=dtype)

    def to_data(self, dtype: torch.dtype | None = None) -> Callable[[Tensor], Tensor]:
        return partial(_as_given, dim=self.dim, is_complex=self.complex_data, dtype=dtype)

    def batch(self, images: Tensor) -> Tensor:
        """The caller's images as a solver has them."""
        images = images[(None,) * (4 - self.dim)]
        return as_pairs(images) if self.complex_images else images


def _as_given(batch: Tensor, dim: int, is_complex: bool, dtype: torch.dtype | None) -> Tensor:
    batch = as_complex(batch) if is_complex else batch.to(dtype or batch.dtype)
    for _ in range(4 - dim):
        batch = batch.squeeze(0)
    return batch


def prepared(
    observed: Any, operator: Any, *, probes: bool = True
) -> tuple[Tensor, Operator, Layout]:
    """A caller's observation as a checked, real batch; the operator for that; and the way back.

    Unless it `probes`, real observations and images of four dimensions always count as pictures.
    """
    operator = as_operator(operator)
    if any(isinstance(stage, Formed) for stage in stages_of(operator)):
        return observed, operator, Layout()  # A method has handed its own on to a layer.
    batch, form, dim = _with_form(observed, operator)
    if not probes and batch.dim() == 4 and form == Form(picture=False):
        form = Form()
    operator = in_real_form(fitted_to(operator, batch, form.image_dim), form)
    for stage in stages_of(operator):
        if isinstance(stage, Mask) and is_built_in(operator):
            stage.refuse_if_inverted(batch)
    batch = measured(batch, operator)
    return (
        batch,
        with_boundary(operator, batch),
        Layout(dim, form.complex_images, form.complex_data),
    )


def _with_form(observed: Any, operator: Operator) -> tuple[Tensor, Form, int]:
    """The real batch, its form, and the dimensions that a picture had."""
    if is_built_in(operator) or not isinstance(observed, Tensor) or not observed.numel():
        batch, is_complex = as_batch(observed), observed.is_complex()
        return batch, Form(is_complex, is_complex, True, batch.dim()), observed.dim()
    data, dim = _widened(observed), 4
    # Few dimensions may be a batch of vectors, or one picture. Only the operator can tell.
    form = probed_form(operator, data, doubtful=data.dim() < 4) if data.dim() > 1 else None
    if form is None and data.dim() < 4:
        data, dim = data[(None,) * (4 - data.dim())], data.dim()
        form = _form_of_picture(operator, observed, data)
    if form is None or (data.is_complex() and not form.complex_data):
        raise ValueError(
            f"the operator gives no observations of shape {tuple(observed.shape)} and type "
            f"{data.dtype}: A_adjoint must map a batch (N, ...) of them to images (N, C, H, W) or "
            "(N, C, D, H, W), and A must map those back"
        )
    if form.picture:
        return as_batch(observed), form, observed.dim()
    if form.complex_data:
        data = as_pairs(data.to(torch.promote_types(data.dtype, torch.complex64)))
    return data, form, dim


def _form_of_picture(operator: Operator, observed: Tensor, batch: Tensor) -> Form | None:
    try:
        return probed_form(operator, batch) if observed.dim() > 1 else None
    except (RuntimeError, ValueError, IndexError) as error:
        as_batch(observed)  # A layout that is wrong in any case is the likelier cause.
        error.add_note(
            f"The operator took the observation neither as a batch of shape "
            f"{tuple(observed.shape)} nor as one image, {tuple(batch.shape)}."
        )
        raise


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


class NonFiniteError(ValueError):
    """A method's result holds NaN or infinity."""


def require_in_graph(images: Tensor, condition: Tensor, message: str) -> Tensor:
    """The images, if the condition holds. Unlike an `if`, this leaves a compiled graph whole."""
    if torch.compiler.is_exporting():  # The program must load without this package's operator.
        torch._assert_async(condition, message)
        return images
    return images + _require(condition, message)


# It reads the device, so a compiler must leave it out of CUDA graphs.
@torch.library.custom_op("rlrp_torch::require", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe])
def _require(condition: Tensor, message: str) -> Tensor:
    if not condition:
        raise NonFiniteError(message)
    # The caller adds this zero, or the compiler would drop the check.
    return torch.zeros_like(condition, dtype=torch.float32)


_require.register_fake(lambda condition, _: torch.empty_like(condition, dtype=torch.float32))


def checked_result(restored: Tensor, observed: Tensor, method: torch.nn.Module) -> Tensor:
    """`restored` is the sum of the parts, so it is finite only where both are."""
    if not torch.compiler.is_compiling():
        check_result(restored, observed, method)
    elif not (method.training and restored.requires_grad):
        message = f"the result of {type(method).__name__} holds NaN or infinity"
        return require_in_graph(restored, restored.isfinite().all(), message)
    return restored


def check_result(restored: Tensor, observed: Tensor, method: torch.nn.Module) -> None:
    restored = torch.view_as_real(restored) if restored.is_complex() else restored
    if not has_values(restored) or all(end.isfinite() for end in restored.detach().aminmax()):
        return
    refuse_extreme_values(observed, method)
    # A training loop skips such a step, and its other processes must not be left waiting.
    if method.training and restored.requires_grad:
        return
    if restored.dtype != observed.dtype:
        cause = f"it may not fit {restored.dtype}: pass the image as float32"
    elif not all(weight.isfinite().all() for weight in method.parameters()):
        cause = "its parameters are not finite: its training diverged"
    else:
        cause = "it probably diverged: check its steps and weights, and the operator's adjoint"
    raise NonFiniteError(f"the result of {type(method).__name__} holds NaN or infinity; {cause}")


def refuse_extreme_values(observed: Tensor, method: torch.nn.Module) -> None:
    """After a failure, blame the image if its sum of squares overflows."""
    values = observed.detach().flatten()
    if has_values(values) and not values.square().sum().isfinite():
        extreme = float(values[values.abs().argmax()])
        raise NonFiniteError(
            f"{type(method).__name__} overflowed, because the image holds values such as "
            f"{extreme:.3g}; if they stand for missing data, hide them with a mask"
        )
