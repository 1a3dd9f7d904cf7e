"""The perceptron of the data steps and of the shrinkage."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from rlrp_torch._support.tensors import on_cpu
from rlrp_torch.unrolled.network.blocks import CACHED_ENTRIES, random_weights, working_type


class Perceptron(nn.Module):
    """One hidden layer, applied to each entry of (N, C, ...) feature maps. It starts near zero."""

    def __init__(self, inputs: int, hidden: int, outputs: int, *, context: int = 0) -> None:
        super().__init__()
        self.first = random_weights(hidden, inputs, fan_in=inputs, gain=0.6)
        self.first_bias = random_weights(hidden, fan_in=inputs, gain=0.6)
        self.second = random_weights(outputs, hidden, fan_in=hidden, gain=0.06)
        self.second_bias = nn.Parameter(torch.zeros(outputs))
        self.steering = (
            random_weights(hidden, context, fan_in=context, gain=0.3) if context else None
        )

    def forward(self, features: list[Tensor], context: Tensor | None = None) -> Tensor:
        """(outputs, N, ...) from maps that broadcast together, and a context (N, size)."""
        like, shape = features[0], torch.broadcast_shapes(*(each.shape for each in features))
        # Autocast would convert after stacking, and so move twice the bytes.
        maps = [each.to(working_type(like)).expand(shape) for each in features]
        bias = self.first_bias.to(like)
        if self.steering is not None and context is not None:
            bias = bias + context @ self.steering.to(context).T
        first, second = (w.to(maps[0]).expand(shape[0], -1, -1) for w in (self.first, self.second))
        # As the weight of a constant feature, the bias needs no pass of its own.
        first = torch.cat([first, bias.to(first)[..., None].expand(shape[0], -1, -1)], -1)
        maps.append(first.new_ones(()).expand(shape))
        second_bias = self.second_bias.to(like)[:, None]

        def apply(maps: Sequence[Tensor]) -> Tensor:
            hidden = (first @ torch.stack(list(maps), 1).flatten(2)).relu_()
            outputs = (second @ hidden).to(like).add_(second_bias)
            return outputs.transpose(0, 1).unflatten(-1, maps[0].shape[1:])

        pieces = shape.numel() // CACHED_ENTRIES
        if pieces < 2 or not on_cpu(like) or torch.compiler.is_compiling():
            return apply(maps)
        strips = zip(*(each.chunk(pieces, 2) for each in maps), strict=True)
        return torch.cat([apply(strip) for strip in strips], 3)
