"""The loss for counts."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from rlrp_torch._support.tensors import tiny
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.terms.losses import Loss

# mypy: disable-error-code="override"


@dataclass(frozen=True)
class Poisson(Loss):
    """z - b log z for counts b and their expected values z = Φ(u + v) ≥ 0. It ignores c.

    A constant is added, so that it is zero at z = b.

    Example:
        >>> counts = torch.poisson(torch.full((16, 16), 5.0))
        >>> parts = rl.ADMM(tau=0.3, mu=4, loss="poisson", tol=0.01)(counts)
    """

    of_counts: ClassVar[bool] = True

    def value(self, residual: Tensor, c: Tensor, observed: Tensor) -> Tensor:
        """An iterate's z may be just below zero. Where b is zero too, that counts as |z|."""
        counted = observed > 0
        excess = (residual / torch.where(counted, observed, 1)).clamp_min(-1)
        return torch.where(counted, residual - observed * excess.log1p(), residual.abs())

    def prox(self, point: Tensor, step: Tensor, c: Tensor, observed: Tensor) -> Tensor:
        return point - step * self.slope(point, step, c, observed=observed)

    def slope(
        self, point: Tensor, step: Tensor, c: Tensor, work: Workspace = FRESH, *, observed: Tensor
    ) -> Tensor:
        # The root of a quadratic, in the form that loses no digits to large counts.
        lowered = point + observed - step
        root = torch.addcmul(4 * step * observed, lowered, lowered).clamp_min(tiny(point)).sqrt()
        return point / torch.add(step, lowered + root, alpha=0.5)

    def dual_range(self, c: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(c, -torch.inf), torch.ones_like(c)

    def conjugate(self, dual: Tensor, c: Tensor, observed: Tensor) -> Tensor:
        return -torch.where(observed > 0, observed * (dual + (-dual).log1p()), 0)
