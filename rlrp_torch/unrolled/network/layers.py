"""Small learned layers. Like the operators, they follow their input's device and type."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d

from rlrp_torch._support.tensors import on_cpu

# A CPU runs a perceptron on so many entries at a time, so that the hidden layer stays in its cache.
_CACHED_ENTRIES = 2**15


def _weights(*shape: int, fan_in: int, gain: float) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape) * gain / math.sqrt(fan_in))


class Convolution(nn.Module):
    """A convolution without bias. Given fewer channels than it has, it uses the first ones."""

    def __init__(
        self, inputs: int, outputs: int, size: int = 3, *, stride: int = 1, gain: float = 1.0
    ) -> None:
        super().__init__()
        self.stride, self.padding = stride, (size - stride) // 2
        # Stored channels last, the layout in which convolutions are quickest.
        self.weight = _weights(outputs, size, size, inputs, fan_in=inputs * size**2, gain=gain)

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight[..., : x.shape[1]].to(x).permute(0, 3, 1, 2)
        return conv2d(x, weight, stride=self.stride, padding=self.padding)


class Enlargement(nn.Module):
    """A transposed convolution that doubles the sides. Its `size` is 2 or 4."""

    def __init__(self, inputs: int, outputs: int, size: int, *, gain: float) -> None:
        super().__init__()
        self.padding = size // 2 - 1
        self.weight = _weights(inputs, size, size, outputs, fan_in=inputs * size**2 // 4, gain=gain)

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.to(x).permute(0, 3, 1, 2)
        return conv_transpose2d(x, weight, stride=2, padding=self.padding)

    def planes(self, x: Tensor, channels: int | None = None) -> Tensor:
        """The first `channels` of the same, which for a few is three times as quick.

        One ordinary convolution gives the four pixels that each of its own becomes.
        """
        weight, shift = self.weight[..., :channels].to(x), self.padding
        taps = weight.unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).flip(1, 3)
        phases = conv2d(x, taps.permute(2, 4, 5, 0, 1, 3).flatten(0, 2), padding=shift)
        height, width = x.shape[-2:]
        planes = phases.new_empty(len(x), weight.shape[-1], 2 * height, 2 * width)
        for (row, column), phase in zip(product((0, 1), repeat=2), phases.chunk(4, 1), strict=True):
            top, left = shift * (1 - row), shift * (1 - column)
            inside = phase[..., top : top + height, left : left + width]
            planes[..., row ^ shift :: 2, column ^ shift :: 2] = inside
        return planes


class Perceptron(nn.Module):
    """One hidden layer, applied to each entry of (N, C, ...) feature maps. It starts near zero."""

    def __init__(self, inputs: int, hidden: int, outputs: int, *, context: int = 0) -> None:
        super().__init__()
        self.first = _weights(hidden, inputs, fan_in=inputs, gain=0.6)
        self.first_bias = _weights(hidden, fan_in=inputs, gain=0.6)
        self.second = _weights(outputs, hidden, fan_in=hidden, gain=0.06)
        self.second_bias = nn.Parameter(torch.zeros(outputs))
        self.steering = _weights(hidden, context, fan_in=context, gain=0.3) if context else None

    def forward(self, features: list[Tensor], context: Tensor | None = None) -> Tensor:
        """(outputs, N, ...) from maps that broadcast together, and a context (N, size)."""
        like, shape = features[0], torch.broadcast_shapes(*(each.shape for each in features))
        # Autocast would convert after stacking, and so move twice the bytes.
        maps = [each.to(_working_type(like)).expand(shape) for each in features]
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

        pieces = shape.numel() // _CACHED_ENTRIES
        if pieces < 2 or not on_cpu(like) or torch.compiler.is_compiling():
            return apply(maps)
        strips = zip(*(each.chunk(pieces, 2) for each in maps), strict=True)
        return torch.cat([apply(strip) for strip in strips], 3)


def _working_type(like: Tensor) -> torch.dtype:
    device = like.device.type
    if like.dtype == torch.float32 and device != "meta" and torch.is_autocast_enabled(device):
        return torch.get_autocast_dtype(device)
    return like.dtype
