"""Small learned layers. Like the operators, they follow their input's device and type."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d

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
    """A transposed convolution that doubles the sides, and can give only its first channels."""

    def __init__(self, inputs: int, outputs: int, size: int, *, gain: float) -> None:
        super().__init__()
        self.padding = size // 2 - 1
        self.weight = _weights(inputs, size, size, outputs, fan_in=inputs * size**2 // 4, gain=gain)

    def forward(self, x: Tensor, channels: int | None = None) -> Tensor:
        weight = self.weight[..., :channels].to(x).permute(0, 3, 1, 2)
        return conv_transpose2d(x, weight, stride=2, padding=self.padding)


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
        bias, second_bias = bias.to(maps[0])[..., None], self.second_bias.to(like)[:, None]

        def apply(maps: Sequence[Tensor]) -> Tensor:
            hidden = torch.baddbmm(bias, first, torch.stack(list(maps), 1).flatten(2)).relu_()
            outputs = (second @ hidden).to(like).add_(second_bias)
            return outputs.transpose(0, 1).unflatten(-1, maps[0].shape[1:])

        pieces = shape.numel() // _CACHED_ENTRIES
        if pieces < 2 or like.device.type != "cpu" or torch.compiler.is_compiling():
            return apply(maps)
        strips = zip(*(each.chunk(pieces, 2) for each in maps), strict=True)
        return torch.cat([apply(strip) for strip in strips], 3)


def _working_type(like: Tensor) -> torch.dtype:
    device = like.device.type
    if like.dtype == torch.float32 and device != "meta" and torch.is_autocast_enabled(device):
        return torch.get_autocast_dtype(device)
    return like.dtype
