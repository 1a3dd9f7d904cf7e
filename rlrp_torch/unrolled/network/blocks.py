"""Small learned layers. Like the operators, they follow their input's device and type."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d, linear

from rlrp_torch._support.tensors import full_precision, is_tracked, may_look

#: A CPU runs a perceptron on so many entries at a time, to keep the hidden layer in its cache.
CACHED_ENTRIES = 2**15


def random_weights(*shape: int, fan_in: int, gain: float) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape) * gain / math.sqrt(fan_in))


class Convolution(nn.Module):
    """A convolution without bias. Given fewer channels than it has, it uses the first ones."""

    def __init__(
        self, inputs: int, outputs: int, size: int = 3, *, stride: int = 1, gain: float = 1.0
    ) -> None:
        super().__init__()
        self.stride, self.padding = stride, (size - stride) // 2
        # Stored channels last, the layout in which convolutions are quickest.
        self.weight = random_weights(
            outputs, size, size, inputs, fan_in=inputs * size**2, gain=gain
        )

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight[..., : x.shape[1]].to(x).permute(0, 3, 1, 2)
        return conv2d(x, weight, stride=self.stride, padding=self.padding)


class Enlargement(nn.Module):
    """A transposed convolution that doubles the sides. Its `size` is 2 or 4."""

    def __init__(self, inputs: int, outputs: int, size: int, *, gain: float) -> None:
        super().__init__()
        self.padding = size // 2 - 1
        self.weight = random_weights(
            inputs, size, size, outputs, fan_in=inputs * size**2 // 4, gain=gain
        )

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.to(x).permute(0, 3, 1, 2)
        return conv_transpose2d(x, weight, stride=2, padding=self.padding)

    def planes(self, x: Tensor, channels: int | None = None) -> Tensor:
        """The first `channels` of the same, which for a few is three times as quick.

        One ordinary convolution gives the four pixels that each of its own becomes.
        """
        weight, shift = self.weight[..., :channels].to(x), self.padding
        taps = weight.unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).flip(1, 3)
        blocks = conv2d(x, taps.permute(2, 4, 5, 0, 1, 3).flatten(0, 2), padding=shift)
        rows = blocks.permute(0, 2, 3, 1).unflatten(3, (2, -1)).transpose(2, 3).flatten(1, 2)
        pixels = rows.flatten(2).unflatten(2, (-1, weight.shape[-1])).permute(0, 3, 1, 2)
        height, width = x.shape[-2:]
        return pixels.narrow(2, shift, 2 * height).narrow(3, shift, 2 * width).contiguous()


class Dense(nn.Module):
    """A linear layer for one vector of each picture. It is too small to need autocast."""

    def __init__(self, inputs: int, outputs: int, *, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = random_weights(outputs, inputs, fan_in=inputs, gain=gain)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        with full_precision(x):
            return linear(x, self.weight.to(x), self.bias.to(x))


class Pointwise(nn.Module):
    """A perceptron with one hidden layer, for each entry of maps that broadcast together."""

    def __init__(self, inputs: int, hidden: int, outputs: int, *, gain: float) -> None:
        super().__init__()
        self.first = random_weights(hidden, inputs + 1, fan_in=inputs, gain=0.6)
        self.second = random_weights(outputs, hidden, fan_in=hidden, gain=gain)

    def forward(self, features: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """The outputs have the first feature's type. The maps have at least four dimensions."""
        like = features[0]
        # As the weight of a constant feature, the bias needs no pass of its own.
        maps = torch.broadcast_tensors(*(each.to(like) for each in features), like.new_ones(()))
        first, second = self.first.to(like), self.second.to(like)

        def apply(maps: Sequence[Tensor]) -> Tensor:
            # A product for each row is quicker than one very wide product.
            rows, shape = torch.stack(list(maps), 3).flatten(0, 2).flatten(2), maps[0].shape
            hidden = torch.bmm(first.expand(rows.shape[0], -1, -1), rows).relu_()
            outputs = torch.bmm(second.expand(rows.shape[0], -1, -1), hidden)
            return outputs.view(*shape[:3], len(second), *shape[3:])

        pieces = maps[0].numel() // CACHED_ENTRIES
        if pieces < 2 or not may_look(like) or is_tracked(first, *maps):
            return apply(maps).unbind(3)
        strips = zip(*(each.chunk(pieces, 2) for each in maps), strict=True)
        return torch.cat([apply(strip) for strip in strips], 2).unbind(3)


def working_type(like: Tensor) -> torch.dtype:
    """The type in which autocast would multiply it. Converting first moves half the bytes."""
    device = like.device.type
    if like.dtype == torch.float32 and device != "meta" and torch.is_autocast_enabled(device):
        return torch.get_autocast_dtype(device)
    return like.dtype
