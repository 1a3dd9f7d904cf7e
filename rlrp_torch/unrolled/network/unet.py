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
        return x + self.second(self.first(x).relu_())


class UNet(nn.Module):
    """It has no biases, so it treats faint and strong structure alike.

    Args:
        inputs, outputs: The most channels that it takes and gives.
        widths: The channels of each level, from half the resolution down.
        depths: The residual blocks of each level, shared between the way down and the way up.
    """

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], depths: Sequence[int]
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
        self.down, self.up = nn.ModuleList(), nn.ModuleList()
        for width, depth in zip(widths, depths, strict=True):
            self.down.append(nn.Sequential(*(Residual(width) for _ in range(depth // 2))))
            self.up.append(nn.Sequential(*(Residual(width) for _ in range(depth - depth // 2))))

    def forward(
        self, images: Tensor, channels: int, memory: Sequence[Tensor] = ()
    ) -> tuple[Tensor, list[Tensor]]:
        """`channels` maps, and each level's features, which a later U-Net takes as `memory`.

        The sides must be multiples of 2 to the number of levels.
        """
        x, levels = images.contiguous(memory_format=torch.channels_last), []
        for level, (shrink, blocks) in enumerate(zip(self.shrink, self.down, strict=True)):
            x = shrink(x)
            x = blocks(x.add(memory[level], alpha=_REMEMBERED) if memory else x)
            levels.append(x)
        for level in reversed(range(len(levels))):
            if level < len(self.enlarge):
                x = levels[level] + self.enlarge[level](x)
            x = levels[level] = self.up[level](x)
        return self.last(x, channels).to(images.dtype).contiguous(), levels
