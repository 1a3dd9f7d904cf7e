"""The learned noise estimator: a small U-Net that also pools over the image and its channels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d, linear, pixel_shuffle

from rlrp_torch.noise.features import enlarged, features_of

_HEADS = 4


class Outputs(NamedTuple):
    """The estimator's raw outputs. Sizes are logarithms of `FLOOR` plus a share of the contrast."""

    level: Tensor
    """(N, C, H / CELL, W / CELL), as is `detail`."""
    detail: Tensor
    roughness: Tensor
    """Not learned: the size of the observation's own finest detail, in the same cells."""
    outliers: Tensor
    """Logits, (N, C, H, W)."""
    grain: Tensor
    """A logarithm, (N, C, 1, 1)."""
    shared: Tensor
    """A logit, (N, 1, 1, 1), as is `tails`."""
    tails: Tensor


class NoiseEstimator(nn.Module):
    """Reads the noise of images of any size and number of channels. `estimate_noise` wraps it.

    All channels go through the same layers, and meet where the features are pooled.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first, self.from_first = (
            Convolution(6, 32, 4, stride=2),
            Convolution(32, 32, 2, stride=2),
        )
        self.from_cells, self.fine = Convolution(5, 32), Residual(32)
        self.down = Convolution(32, 64, 2, stride=2, gain=1)
        self.coarse = nn.ModuleList(Residual(64) for _ in range(2))
        self.pools = nn.ModuleList(_Pool(64, 48) for _ in range(2))
        self.up, self.merge = (
            Convolution(64, 32, 2, enlarges=True, gain=0.7),
            Convolution(32, 32, 3),
        )
        self.for_cells, self.for_image = Convolution(32, 8, gain=0.1), Convolution(96, 3, gain=0.1)
        self.last_up, self.skip = (
            Convolution(32, 16, 2, enlarges=True, gain=0.7),
            Convolution(32, 16),
        )
        self.for_pixels = Convolution(16, 4, 3, gain=0.1)

    def forward(self, images: Tensor, known: Tensor | None = None) -> Outputs:
        """`images` are (N, C, H, W), in units of each channel's contrast and about its median."""
        count, channels, height, width = images.shape
        seen = features_of(images, known)
        first = self.first(seen.pixels).relu_()
        fine = self.fine(self.from_first(first).add_(self.from_cells(seen.cells)))
        coarse = self.down(fine)
        for block, pool in zip(self.coarse, self.pools, strict=True):
            coarse, summary = pool(block(coarse), channels)
        cells = self.merge(self.up(coarse).add_(fine).relu_()).relu_()

        # Each cell proposes a level. It then takes the mean of the credible proposals, with an
        # offset, or keeps its own.
        maps = self.for_cells(cells).to(images.dtype).contiguous()
        own, credit, offset, keep, detail, *factors = maps.split(1, 1)
        own = seen.log_roughness + own
        common = weighted_mean(own, credit)
        level = (common + offset).lerp(own, (keep - 1).sigmoid())

        # A pixel's logit is linear in how far it stands out, with factors from its surroundings.
        halves = self.last_up(cells).add_(self.skip(first)).relu_()
        outliers = pixel_shuffle(3 * self.for_pixels(halves).to(images.dtype) - 5, 2)
        for factor, mark in zip(factors, seen.marks, strict=True):
            outliers = torch.addcmul(outliers, enlarged(factor), mark)

        def by_channel(planes: Tensor) -> Tensor:
            return planes.reshape(count, channels, *planes.shape[2:])

        grain, shared, tails = map(by_channel, self.for_image(summary).to(images.dtype).split(1, 1))
        return Outputs(
            by_channel(level),
            by_channel(seen.log_roughness + detail),
            by_channel(seen.log_roughness),
            by_channel(outliers)[..., :height, :width],
            grain,
            shared.mean(1, keepdim=True),
            tails.mean(1, keepdim=True),
        )


class Convolution(nn.Module):
    """A convolution that follows its input's device and type."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int = 1,
        *,
        stride: int = 1,
        enlarges: bool = False,
        gain: float = 1.2,
    ) -> None:
        super().__init__()
        self.stride, self.padding, self.enlarges = stride, (size - stride) // 2, enlarges
        shape = (inputs, size, size, outputs) if enlarges else (outputs, size, size, inputs)
        fan_in = inputs if enlarges else inputs * size**2
        self.weight = nn.Parameter(torch.randn(shape) * gain / math.sqrt(fan_in))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = self.weight.to(x).permute(0, 3, 1, 2), self.bias.to(x)
        if self.enlarges:
            return conv_transpose2d(x, weight, bias, stride=2)
        if weight.shape[-1] == 1:
            return linear(x.movedim(1, -1), weight.flatten(1), bias).movedim(-1, 1)
        return conv2d(x, weight, bias, self.stride, self.padding)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (
            Convolution(width, width, 3),
            Convolution(width, width, 3, gain=0.4),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class _Pool(nn.Module):
    """Summarises each channel and then all of them, and scales and shifts the features by that."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.attention = Convolution(width, _HEADS, gain=0.5)
        self.summary = Convolution(2 * width, hidden)
        self.steering = Convolution(2 * hidden, 2 * width, gain=0.2)

    def forward(self, x: Tensor, channels: int) -> tuple[Tensor, Tensor]:
        """The new features, and the summary."""
        exact = torch.promote_types(x.dtype, torch.float32)
        groups, credit = x.to(exact).unflatten(1, (_HEADS, -1)), self.attention(x).to(exact)
        attended = weighted_mean(groups, credit[:, :, None]).flatten(1, 2)
        everywhere = groups.relu().mean((-2, -1), keepdim=True).flatten(1, 2)
        own = self.summary(torch.cat([attended, everywhere], 1)).relu()
        together = own.unflatten(0, (-1, channels)).mean(1, keepdim=True)
        summary = torch.cat([own, together.expand(-1, channels, -1, -1, -1).flatten(0, 1)], 1)
        gain, shift = self.steering(summary).chunk(2, 1)
        return torch.addcmul(shift, x, 1 + gain.tanh()), summary


def weighted_mean(maps: Tensor, credit: Tensor) -> Tensor:
    """Unlike a softmax's, these weights are bounded, so that a few cells cannot take over."""
    weights = (credit - 1).sigmoid() + 1e-3
    return (weights * maps).mean((-2, -1), keepdim=True) / weights.mean((-2, -1), keepdim=True)
