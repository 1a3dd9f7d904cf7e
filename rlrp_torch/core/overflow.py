"""The one place where a result that is not finite is refused."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import has_values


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
