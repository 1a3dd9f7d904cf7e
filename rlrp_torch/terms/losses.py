"""Convex losses on the residual r = Φ(u + v) - b."""

import inspect
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from rlrp_torch._support.tensors import is_tracked, tiny
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.terms.term import Term

_METHODS = ("value", "prox", "slope", "majorant", "dual_radius", "dual_range", "conjugate")


class Loss(Term):
    """A pointwise loss ρ_c(r). A new one needs `value` and `prox`.

    Give it `conjugate` and `dual_radius` too, and the solvers certify its gap. A loss that is not
    convex sets `convex = False` and gives `majorant` in place of `prox`. Any of these that has a
    further argument named `observed` is given b. Of a complex residual it gets the modulus. It is
    a module, so its parameters are trained, moved and saved with the method that holds it.

    Example:
        >>> class Absolute(rl.terms.Loss):
        ...     def value(self, residual, c):
        ...         return c * residual.abs()
        ...
        ...     def prox(self, point, step, c):
        ...         return point - point.clamp(-step * c, step * c)
        >>> parts = rl.PPS(0.05, 0.4, 0.1, loss=Absolute(), tol=0.01)(torch.rand(16, 16))
    """

    convex: ClassVar[bool] = True
    #: The c at which this loss treats small residuals as Huber's does at c = 1.
    width: ClassVar[float] = 1.0
    #: Whether b holds counts, so that Φ(u + v) ≥ 0 and the loss is near r² / 2b, whatever c is.
    of_counts: ClassVar[bool] = False
    _observing: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        takes = {name: inspect.signature(getattr(cls, name)).parameters for name in _METHODS}
        cls._observing = tuple(name for name in _METHODS if "observed" in takes[name])

    def seeing(self, observed: Tensor) -> "Loss":
        """The loss for this observation, whose methods need not be given it."""
        return _Seeing(self, observed) if self._observing else self

    def value(self, residual: Tensor, c: Tensor) -> Tensor:
        """ρ_c at each pixel."""
        raise NotImplementedError

    def prox(self, point: Tensor, step: Tensor, c: Tensor) -> Tensor:
        """The r that minimises step · ρ_c(r) + (r - point)² / 2."""
        raise NotImplementedError

    def slope(self, point: Tensor, step: Tensor, c: Tensor, work: Workspace = FRESH) -> Tensor:
        """(point - prox) / step, the loss's slope at the prox. It may overwrite `point`.

        The solvers need only this. Override it where it is cheaper than the prox itself.
        """
        return (point - self.prox(point, step, c)) / step

    def majorant(self, residual: Tensor, c: Tensor) -> "Loss":
        """A convex loss that, up to a constant, lies above this one and touches it here."""
        return self

    def dual_radius(self, c: Tensor) -> Tensor:
        """The largest slope: the conjugate is finite for |q| up to this."""
        raise NotImplementedError

    def dual_range(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the largest slope. A lopsided loss gives this in place of a radius."""
        radius = self.dual_radius(c)
        return -radius, radius

    def conjugate(self, dual: Tensor, c: Tensor) -> Tensor:
        """ρ_c*(q) at each pixel, for q within the dual range."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _Seeing(Loss):
    loss: Loss
    observed: Tensor

    def _ask(self, name: str, *arguments: Any) -> Any:
        if getattr(type(self.loss), name) is getattr(Loss, name):  # It goes by the other methods.
            return getattr(Loss, name)(self, *arguments)
        told = {"observed": self.observed} if name in self.loss._observing else {}
        return getattr(self.loss, name)(*arguments, **told)

    def value(self, residual: Tensor, c: Tensor) -> Tensor:
        return self._ask("value", residual, c)

    def prox(self, point: Tensor, step: Tensor, c: Tensor) -> Tensor:
        return self._ask("prox", point, step, c)

    def slope(self, point: Tensor, step: Tensor, c: Tensor, work: Workspace = FRESH) -> Tensor:
        return self._ask("slope", point, step, c, work)

    def majorant(self, residual: Tensor, c: Tensor) -> Loss:
        return self._ask("majorant", residual, c).seeing(self.observed)

    def dual_radius(self, c: Tensor) -> Tensor:
        return self._ask("dual_radius", c)

    def dual_range(self, c: Tensor) -> tuple[Tensor, Tensor]:
        return self._ask("dual_range", c)

    def conjugate(self, dual: Tensor, c: Tensor) -> Tensor:
        return self._ask("conjugate", dual, c)


@dataclass(frozen=True, eq=False)
class OfModulus(Loss):
    """A loss of complex residuals' moduli. It takes them as pairs of channels."""

    loss: Loss

    def value(self, residual: Tensor, c: Tensor) -> Tensor:
        return self.loss.value(modulus(residual), c)

    def slope(self, point: Tensor, step: Tensor, c: Tensor, work: Workspace = FRESH) -> Tensor:
        size = modulus(point)
        share = self.loss.slope(size, step, c) / size
        return point * torch.cat([share, share], 1)

    def majorant(self, residual: Tensor, c: Tensor) -> Loss:
        return OfModulus(self.loss.majorant(modulus(residual), c))

    def dual_range(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """That of the modulus."""
        return self.loss.dual_range(c)

    def conjugate(self, dual: Tensor, c: Tensor) -> Tensor:
        return self.loss.conjugate(modulus(dual), c)


def modulus(pairs: Tensor) -> Tensor:
    """It is never quite zero, where it would have no derivative."""
    real, imaginary = pairs.chunk(2, 1)
    return (real.square() + imaginary.square()).clamp_min(tiny(pairs)).sqrt()


@dataclass(frozen=True)
class Squared(Loss):
    """r² / 2. It ignores c.

    Example:
        >>> rl.terms.Squared().value(torch.tensor(3.0), c=torch.tensor(1.0))
        tensor(4.5000)
    """

    def value(self, residual: Tensor, c: Tensor) -> Tensor:
        return residual.square() / 2

    def prox(self, point: Tensor, step: Tensor, c: Tensor) -> Tensor:
        return point / (1 + step)

    def slope(self, point: Tensor, step: Tensor, c: Tensor, work: Workspace = FRESH) -> Tensor:
        return torch.div(point, 1 + step, out=work.over(point))

    def dual_radius(self, c: Tensor) -> Tensor:
        return torch.full_like(c, torch.inf)

    def conjugate(self, dual: Tensor, c: Tensor) -> Tensor:
        return dual.square() / 2


@dataclass(frozen=True)
class Huber(Loss):
    """r² / 2 up to |r| = c, and c|r| - c² / 2 beyond.

    Example:
        >>> rl.terms.Huber().value(torch.tensor(3.0), c=torch.tensor(1.0))
        tensor(2.5000)
    """

    def value(self, residual: Tensor, c: Tensor) -> Tensor:
        size = residual.abs()
        inner = torch.minimum(size, c)
        return inner * (size - inner / 2)

    def prox(self, point: Tensor, step: Tensor, c: Tensor) -> Tensor:
        return point - step * self.slope(point, step, c)

    def slope(self, point: Tensor, step: Tensor, c: Tensor, work: Workspace = FRESH) -> Tensor:
        out = work.over(point)
        slope = torch.div(point, 1 + step, out=out)
        if is_tracked(slope, c):
            # The backward pass of a minimum or a maximum is several times slower than this one's.
            c = c.clamp(tiny(c) ** 0.5, tiny(c) ** -0.5)
            return c * hardtanh(slope / c)
        # Several times quicker than clamp with tensor bounds.
        if c.shape[-1:] in ((), (1,)):
            return torch.minimum(torch.maximum(slope, -c, out=out), c, out=out)
        # Negating a map would take fresh memory.
        slope = torch.minimum(slope, c, out=out).neg_()
        return torch.minimum(slope, c, out=out).neg_()

    def dual_radius(self, c: Tensor) -> Tensor:
        return c

    def conjugate(self, dual: Tensor, c: Tensor) -> Tensor:
        return dual.square() / 2
