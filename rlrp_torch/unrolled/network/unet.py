"""A small U-Net that does all its work at half the resolution or less."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu_

from rlrp_torch._support.checks import check_limit
from rlrp_torch._support.limits import MOST_BLOCKS, MOST_LEVELS
from rlrp_torch.unrolled.network.blocks import Convolution, Dense, Enlargement

_REMEMBERED = 0.7
# Without a leak, over half of the hidden channels fall silent early in training.
_LEAK = 0.1


class Residual(nn.Module):
    leak = 0.0  # That of a pickle which has none.

    def __init__(self, width: int, leak: float = 0.0) -> None:
        super().__init__()
        self.leak = leak
        self.first = Convolution(width, width, gain=1.4)
        self.second = Convolution(width, width, gain=0.3)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(leaky_relu_(self.first(x), self.leak)).add_(x)


class UNet(nn.Module):
    """It has no biases, so it treats faint and strong structure alike.

    Args:
        inputs, outputs: The most channels that it takes and gives.
        widths: The channels of each level, from half the resolution down.
        depths: The residual blocks of each level, shared between the way down and the way up.
        context: The length of a summary of the image that sets a gain on each level's channels.
        leak: The slope of the rectifiers below zero.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        widths: Sequence[int],
        depths: Sequence[int],
        context: int = 0,
        leak: float = 0.0,
    ) -> None:
        super().__init__()
        if len(widths) != len(depths) or min(widths, default=0) < 1 or min(depths) < 0:
            raise ValueError(f"each level needs a width and a depth, not {widths} and {depths}")
        check_limit("the number of widths", len(widths), MOST_LEVELS)
        check_limit("a depth", max(depths), MOST_BLOCKS)
        self.shrink = nn.ModuleList(
            [Convolution(inputs, widths[0], 4, stride=2)]
            + [Convolution(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths)]
        )
        self.enlarge = nn.ModuleList(
            Enlargement(coarse, fine, 2, gain=0.5) for fine, coarse in pairwise(widths)
        )
        self.last = Enlargement(widths[0], outputs, 4, gain=0.03)
        if context:
            self.steering = nn.ParameterList(torch.zeros(context, width) for width in widths)
        self.down, self.up = nn.ModuleList(), nn.ModuleList()
        for width, depth in zip(widths, depths, strict=True):
            self.down.append(nn.Sequential(*(Residual(width, leak) for _ in range(depth // 2))))
            self.up.append(
                nn.Sequential(*(Residual(width, leak) for _ in range(depth - depth // 2)))
            )

    def forward(
        self,
        images: Tensor,
        channels: int,
        memory: Sequence[Tensor] = (),
        context: Tensor | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        """`channels` maps, and each level's features, which a later U-Net takes as `memory`.

        The sides must be multiples of 2 to the number of levels.
        """
        x, levels = images.contiguous(memory_format=torch.channels_last), []
        for level, (shrink, blocks) in enumerate(zip(self.shrink, self.down, strict=True)):
            x = shrink(x)
            if context is not None:
                x = self.steered(x, level, context)
            x = blocks(x.add_(memory[level], alpha=_REMEMBERED) if memory else x)
            levels.append(x)
        for level in reversed(range(len(levels))):
            if level < len(self.enlarge):
                x = self.enlarge[level](x).add_(levels[level])
            x = levels[level] = self.up[level](x)
        return self.last.planes(x, channels).to(images.dtype), levels

    def steered(self, x: Tensor, level: int, context: Tensor) -> Tensor:
        return x.mul_((1 + context @ self.steering[level].to(context)).to(x)[..., None, None])


class SummarisingUNet(UNet):
    """A summary of the picture scales and shifts its channels, and it adds to that summary."""

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], depths: Sequence[int], context: int
    ) -> None:
        super().__init__(inputs, outputs, widths, depths, leak=_LEAK)
        self.modulations = nn.ModuleList(Dense(context, 2 * width, gain=0.1) for width in widths)
        self.summarise = Dense(widths[-1], context, gain=0.1)

    def steered(self, x: Tensor, level: int, context: Tensor) -> Tensor:
        gain, shift = self.modulations[level](context).to(x)[..., None, None].chunk(2, 1)
        return torch.addcmul(0.3 * shift, x, 1 + gain)

    def summary(self, coarsest: Tensor) -> Tensor:
        """From a mean that the first channel weighs. It is bounded, so no place can take over."""
        weights = coarsest[:, :1].sigmoid() + 0.01
        summary: Tensor = self.summarise(
            (weights * coarsest.tanh()).mean((2, 3)) / weights.mean((2, 3))
        )
        return summary
