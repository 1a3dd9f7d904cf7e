"""Random numbers and random smooth fields for drawing scenes, all from one generator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import interpolate

Option = TypeVar("Option")


@dataclass(frozen=True)
class Dice:
    """Short names for draws from a CPU generator."""

    generator: torch.Generator

    def rand(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float32)

    def randn(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float32)

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * self.rand().item()

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def integer(self, low: int, high: int) -> int:
        """From `low` to `high`, both included."""
        return min(int(self.uniform(low, high + 1)), high)

    def chance(self, probability: float) -> bool:
        return self.uniform(0, 1) < probability

    def choice(self, options: Sequence[Option]) -> Option:
        return options[self.integer(0, len(options) - 1)]

    def angle(self, upright: float = 0.0) -> float:
        """Any direction; with probability `upright`, along a row or a column."""
        if self.chance(upright):
            return self.integer(0, 3) * math.pi / 2
        return self.uniform(0, 2 * math.pi)

    def field(self, height: int, width: int, spacing: float) -> Tensor:
        """A smooth (H, W) field of about unit variance that changes over `spacing` pixels."""
        knots = self.randn(1, 1, int(height / spacing) + 2, int(width / spacing) + 2)
        return interpolate(knots, (height, width), mode="bicubic", align_corners=True)[0, 0]


def rotated(x: Tensor, y: Tensor, angle: float) -> tuple[Tensor, Tensor]:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * x + sin * y, cos * y - sin * x
