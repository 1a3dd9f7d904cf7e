"""Small learned layers. Like the operators, they follow their input's device and type."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d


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
    """One hidden layer, applied to each entry of (N, ...) feature maps. It starts near zero."""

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
        stacked = torch.stack(
            [each.to(_working_type(like)).expand(shape).contiguous() for each in features]
        )
        bias = self.first_bias.to(like)[:, None]
        if self.steering is not None and context is not None:
            bias = bias + self.steering.to(context) @ context.T
        hidden = (self.first.to(stacked) @ stacked.flatten(1)).unflatten(1, (shape[0], -1))
        hidden = (hidden + bias.to(hidden)[..., None]).relu_()
        outputs = (self.second.to(hidden) @ hidden.flatten(1)).to(like)
        return (outputs + self.second_bias.to(like)[:, None]).unflatten(1, shape)


def _working_type(like: Tensor) -> torch.dtype:
    device = like.device.type
    if like.dtype == torch.float32 and device != "meta" and torch.is_autocast_enabled(device):
        return torch.get_autocast_dtype(device)
    return like.dtype
