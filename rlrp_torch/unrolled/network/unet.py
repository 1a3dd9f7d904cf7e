"""A small U-Net that does all its work at half the resolution or less."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from rlrp_torch.unrolled.network.layers import Convolution, Enlargement

_REMEMBERED = 0.7


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = Convolution(width, width, gain=1.4)
        self.second = Convolution(width, width, gain=0.3)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class UNet(nn.Module):
    """It has no biases, so it treats faint and strong structure alike.

    Args:
        inputs, outputs: The most channels that it takes and gives.
        widths: The channels of each level, from half the resolution down.
        depths: The residual blocks of each level, shared between the way down and the way up.
        context: The length of a summary of the image that sets a gain on each level's channels.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        widths: Sequence[int],
        depths: Sequence[int],
        context: int = 0,
    ) -> None:
        super().__init__()
        if len(widths) != len(depths) or min(widths, default=0) < 1 or min(depths) < 0:
            raise ValueError(f"each level needs a width and a depth, not {widths} and {depths}")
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
            self.down.append(nn.Sequential(*(Residual(width) for _ in range(depth // 2))))
            self.up.append(nn.Sequential(*(Residual(width) for _ in range(depth - depth // 2))))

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
                x.mul_((1 + context @ self.steering[level].to(context)).to(x)[..., None, None])
            x = blocks(x.add_(memory[level], alpha=_REMEMBERED) if memory else x)
            levels.append(x)
        for level in reversed(range(len(levels))):
            if level < len(self.enlarge):
                x = self.enlarge[level](x).add_(levels[level])
            x = levels[level] = self.up[level](x)
        return self.last.planes(x, channels).to(images.dtype), levels
