"""Losses whose pull fades for gross outliers. They are not convex.

Each iteration replaces the loss by the parabola that touches it at the current residual, so the
fixed points of a solver are the stationary points of the true objective.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from rlrp_torch.terms.losses import Loss


@dataclass(frozen=True)
class _Parabola(Loss):
    weight: Tensor

    def value(self, residual: Tensor, c: Tensor) -> Tensor:
        return self.weight * residual.square() / 2

    def prox(self, point: Tensor, step: Tensor, c: Tensor) -> Tensor:
        return point / (1 + step * self.weight)


@dataclass(frozen=True)
class Tukey(Loss):
    """Tukey's biweight, (c² / 6)(1 - (1 - (r / c)²)³): residuals beyond c have no pull at all.

    Example:
        >>> rl.terms.Tukey().value(torch.tensor([3.0, 30.0]), c=torch.tensor(3.0))
        tensor([1.5000, 1.5000])
    """

    convex: ClassVar[bool] = False
    width: ClassVar[float] = 4.0

    def value(self, residual: Tensor, c: Tensor) -> Tensor:
        return c.square() / 6 * (1 - (1 - (residual / c).clamp(-1, 1).square()) ** 3)

    def majorant(self, residual: Tensor, c: Tensor) -> Loss:
        return _Parabola((1 - (residual / c).clamp(-1, 1).square()).square())


@dataclass(frozen=True)
class Cauchy(Loss):
    """(c² / 2) log(1 + (r / c)²): the likelihood of Student-t(ν) noise of scale c / √ν.

    Example:
        >>> rl.terms.Cauchy().value(torch.tensor(3.0), c=torch.tensor(1.0))
        tensor(1.1513)
    """

    convex: ClassVar[bool] = False
    width: ClassVar[float] = 2.0

    def value(self, residual: Tensor, c: Tensor) -> Tensor:
        return c.square() / 2 * torch.log1p((residual / c).square())

    def majorant(self, residual: Tensor, c: Tensor) -> Loss:
        return _Parabola(1 / (1 + (residual / c).square()))
