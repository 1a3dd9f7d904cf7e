"""For backward passes that cannot be differentiated themselves."""

from typing import Any

import torch
from torch import Tensor


def first_order_only(gradient: Tensor, made_from: list[Tensor], advice: str) -> Tensor:
    """`gradient`, but any attempt to differentiate it in what it was made from raises.

    `once_differentiable` is not enough: its error lies on no path to the inputs, so a nested
    `autograd.grad` leaves the term out and says nothing.
    """
    return _Refusal.apply(advice, gradient, *made_from) if torch.is_grad_enabled() else gradient


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(advice: str, gradient: Tensor, *made_from: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.advice = inputs[0]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Any:
        raise RuntimeError(f"second derivatives are not available here: {ctx.advice}")
