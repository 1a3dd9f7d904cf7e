"""Bounds on the restored image u + v."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, per_image
from rlrp_torch._support.tensors import has_values, image_sum
from rlrp_torch._support.workspace import Workspace

#: The least and the greatest value, as a user gives them. None stands for no bound.
Ends = tuple[Weight | None, Weight | None]


def check_bounds(bounds: Any) -> Ends | None:
    """The bounds as a pair, or None if there is neither."""
    if bounds is None:
        return None
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not is_pair or not all(isinstance(end, Real | Tensor | None) for end in bounds):
        raise TypeError(
            f"bounds must be (low, high), each a number, a tensor or None, not {bounds!r:.60}"
        )
    if bounds[0] is None and bounds[1] is None:
        return None
    low, high = (torch.as_tensor(end) for end in _with_infinities(bounds))
    # One value for each image and a map cannot be compared before the images are known.
    alike = low.shape == high.shape or 1 in (low.numel(), high.numel())
    if has_values(low) and has_values(high):
        valid = (low < math.inf).all() and (high > -math.inf).all()
        if not valid or (alike and (low.cpu() > high.cpu()).any()):
            raise ValueError(f"bounds must have low ≤ high and hold no NaN, not {bounds!r:.60}")
    return bounds[0], bounds[1]


def _with_infinities(bounds: Ends) -> tuple[Weight, Weight]:
    low, high = bounds
    return -math.inf if low is None else low, math.inf if high is None else high


@dataclass(frozen=True)
class Bounds:
    """low ≤ u + v ≤ high. Both broadcast to the images, and are infinite where there is none."""

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, bounds: Ends, like: Tensor) -> Self:
        low, high = (per_image("bounds", x, like, pixels=True) for x in _with_infinities(bounds))
        return cls(low, high)

    def clamp(self, images: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.minimum(torch.maximum(images, self.low, out=out), self.high, out=out)

    def enforce(self, cartoon: Tensor, texture: Tensor) -> Tensor:
        """The nearest cartoon whose sum with the texture is within bounds, after rounding too."""
        eps = torch.finfo(cartoon.dtype).eps
        low, high = self.low - texture, self.high - texture
        low = low + torch.where(low + texture < self.low, eps * low.detach().abs(), 0)
        high = high - torch.where(high + texture > self.high, eps * high.detach().abs(), 0)
        return Bounds(low, high).clamp(cartoon)

    def push(self, multiplier: Tensor, image: Tensor, step: Tensor, work: Workspace) -> Tensor:
        """The next multiplier: step times how far image + multiplier / step is out of bounds."""
        out = work.buffer("push", image)
        point = torch.addcdiv(image, multiplier, step, out=out)
        inside = self.clamp(point, out=work.buffer("inside", image))
        return torch.mul(torch.sub(point, inside, out=out), step, out=out)

    def conjugate(self, multiplier: Tensor) -> Tensor:
        """The largest ⟨multiplier, x⟩ for an x within bounds, for each image."""
        end = torch.where(multiplier > 0, self.high, self.low)
        return image_sum(torch.where(multiplier == 0, 0, multiplier * end))
