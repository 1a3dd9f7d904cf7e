"""The part of ADMM that every split variable shares."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_RELAXATION = 1.6


@dataclass(frozen=True)
class Copy:
    """A variable z held to z = Kx, and the scaled multiplier of that constraint."""

    value: Tensor
    multiplier: Tensor

    @classmethod
    def at(cls, value: Tensor) -> "Copy":
        return cls(value, torch.zeros_like(value))

    def target(self) -> Tensor:
        """What the next least-squares step pulls Kx towards."""
        return self.value - self.multiplier

    def follow(self, mapped: Tensor, prox: Callable[[Tensor], Tensor]) -> "Copy":
        """The over-relaxed update of z and its multiplier, given the new Kx."""
        point = torch.lerp(self.value, mapped, _RELAXATION).add_(self.multiplier)
        value = prox(point)
        return Copy(value, point - value)
