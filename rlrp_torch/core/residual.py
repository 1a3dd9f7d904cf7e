"""What a restored image leaves unexplained."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from rlrp_torch._support.tensors import full_precision
from rlrp_torch.operators import Operator, known_pixels


def pending_residual(
    observed: Tensor, operator: Operator, restored: Tensor, convert: Callable[[Tensor], Tensor]
) -> Callable[[], Tensor]:
    """A call that gives a batch's residual, converted, and that costs nothing until it is made."""
    # `observed` may be the caller's memory. Where torch counts no writes to it, keep a copy.
    if torch.compiler.is_compiling() or observed.is_inference():
        return partial(_found, observed.clone(), None, operator, restored, convert)
    return partial(_found, observed, observed._version, operator, restored, convert)


def _found(
    observed: Tensor,
    version: int | None,
    operator: Operator,
    restored: Tensor,
    convert: Callable[[Tensor], Tensor],
) -> Tensor:
    if version is not None and version != observed._version:
        raise RuntimeError(
            "the image was changed in place after the call, so its residual is lost: "
            "read parts.residual first, or pass image.clone()"
        )
    with torch.set_grad_enabled(restored.requires_grad), full_precision(observed):
        residual = observed - operator.A(restored.to(observed))
        known = known_pixels(operator, observed)
        return convert(residual if known is None else torch.where(known, residual, 0))
