"""A loss whose gradient is clipped before it joins those of other batches and other devices."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rlrp_torch._support.tensors import full_precision


def clipped(loss: Tensor, parameters: Iterable[nn.Parameter], norm: float) -> Tensor:
    """The same value, whose gradient in `parameters` is no longer than `norm`.

    Lightning clips only the sum of what it has accumulated, which one steep image can dominate.
    """
    weights = [weight for weight in parameters if weight.requires_grad]
    with full_precision(loss):
        found = torch.autograd.grad(loss, weights, allow_unused=True)
    reached = {
        w: gradient for w, gradient in zip(weights, found, strict=True) if gradient is not None
    }
    gradients = list(reached.values())
    factor = (norm / nn.utils.get_total_norm(gradients)).clamp(max=1)
    value: Tensor = _WithGradients.apply(loss.detach(), factor, gradients, *reached)
    return value


class _WithGradients(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, value: Tensor, factor: Tensor, gradients: Sequence[Tensor], *_: Tensor
    ) -> Tensor:
        ctx.factor, ctx.gradients = factor, gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        weight = weight * ctx.factor
        return None, None, None, *(weight * gradient for gradient in ctx.gradients)
