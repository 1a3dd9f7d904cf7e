"""What an observation's noise is like. docs/noise.md explains the method."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_weight, per_image
from rlrp_torch._support.tensors import axes_of, image_mean


class Origin(NamedTuple):
    """What lets an estimate serve another shot: its level at one brightness, (N, C, 1, 1) each."""

    estimate: Tensor
    """The `level` that this belongs to. Once a user replaces that, it is taken as it stands."""
    brightness: Tensor
    level: Tensor


@dataclass(frozen=True)
class Noise:
    """The noise of a batch of images. Every field broadcasts to (N, C, H, W), or to the volumes.

    Attributes:
        level: The deviation of Gaussian noise of the same typical size, for each channel: a map
            if it varies, and else (N, C, 1, 1). Student-t(2) noise of scale s reads about 1.2 s.
        grain: About how many pixels wide the noise is, for each channel; 1 for white noise.
        shared: The correlation between the channels' noise, from 0 to 1.
        tails: From 0 for Gaussian noise and counts to 1 for heavy tails or many stuck pixels.
        prominence: The noise's share of each channel's fine detail, from 0 to 1.
        measured: If the level was stated, the estimate that it replaces.

    Example:
        >>> one = torch.ones(1, 1, 1, 1)
        >>> noise = rl.Noise(level=0.05 * one, grain=2 * one, shared=0, tails=0, prominence=one)
        >>> round(rl.decompose(torch.rand(16, 16), noise=noise).noise.item(), 2)
        0.05
    """

    level: Tensor
    grain: Tensor
    shared: Tensor
    tails: Tensor
    prominence: Tensor
    measured: "Noise | None" = None
    # Two maps belong to the very image, so only methods see them, and `estimate_noise` drops them:
    # the size of the clean picture's finest detail, and the probability that a pixel is an outlier.
    detail: Tensor | None = field(default=None, repr=False)
    outliers: Tensor | None = field(default=None, repr=False)
    origin: Origin | None = field(default=None, repr=False)

    @property
    def by_channel(self) -> Tensor:
        """The mean level of each channel, (N, C, 1, 1)."""
        return self.level.mean(axes_of(self.level), keepdim=True)

    @property
    def overall(self) -> Tensor:
        """The mean level of each image, (N, 1, 1, 1)."""
        return image_mean(self.level)

    @property
    def variation(self) -> Tensor:
        """The level over its channel's mean."""
        mean = self.by_channel
        return torch.where(mean > 0, self.level / torch.where(mean > 0, mean, 1), 1)

    @classmethod
    def white(cls, level: Tensor) -> Self:
        """White, heavy-tailed noise of this level."""
        one = torch.ones_like(level[:, :1, :1, :1])
        return cls(level, one, 0 * one, one, one)

    def by_plane(self) -> Self:
        """The noise of the same channels as a batch of N·C grey images."""
        count = self.level.shape[:2]
        parts = (self.level, self.grain, 0 * self.shared, self.tails, self.prominence)
        level, grain, shared, tails, prominence = (
            x.expand(*count, -1, -1).flatten(0, 1)[:, None] for x in parts
        )
        return type(self)(level, grain, shared, tails, prominence)

    def map(self, convert: Callable[[Tensor], Tensor]) -> Self:
        """The same noise with `convert` applied to its level, such as a change of units."""
        measured = self.measured and self.measured.map(convert)
        detail = None if self.detail is None else convert(self.detail)
        return replace(self, level=convert(self.level), detail=detail, measured=measured)

    def reshaped(self, convert: Callable[[Tensor], Tensor]) -> Self:
        """The same noise with `convert` applied to all its tensors, as for another layout."""
        tensors = {name: convert(x) for name, x in vars(self).items() if isinstance(x, Tensor)}
        measured = self.measured and self.measured.reshaped(convert)
        return replace(self, **tensors, measured=measured, origin=None)  # type: ignore[arg-type]

    def reframed(self, convert: Callable[[Tensor], Tensor]) -> Self:
        """The same for a crop or a padding, which only a map needs."""
        noise = self.map(lambda sizes: sizes if sizes.shape[-2:] == (1, 1) else convert(sizes))
        outliers = None if self.outliers is None else convert(self.outliers)
        origin = self.origin and self.origin._replace(estimate=noise.level)
        return replace(noise, outliers=outliers, origin=origin if self.travels else None)

    @property
    def travels(self) -> bool:
        """Whether it is a result of `estimate_noise`, which can serve another shot of any size."""
        return self.origin is not None and self.origin.estimate is self.level

    def fitted_to(self, observed: Tensor) -> Self:
        """The same noise, checked against a batch and with its device and type."""
        level = stated_level(self.level, observed)[:, : self.level.shape[1]]
        names = ("grain", "shared", "tails", "prominence")
        fields = {
            name: per_image(f"the noise's {name}", getattr(self, name), observed, pixels=True)
            for name in names
        }
        measured = self.measured and self.measured.fitted_to(observed)
        return replace(self, level=level, measured=measured, **fields)  # type: ignore[arg-type]


def stated_level(level: Weight, like: Tensor) -> Tensor:
    """A user's `noise=` as (N, C, 1, 1) or a whole map."""
    check_weight("noise", level, zero=True)
    level = per_image("noise", level, like, pixels=True)
    even = level.shape[2:].numel() == 1
    return level.expand(*like.shape[:2], *(level if even else like).shape[2:])
