"""Reused memory, so that one definition of an iteration serves both solving and training."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

Kept = TypeVar("Kept")


@cache
def keep_freed_memory() -> None:
    """Spare the temporaries that cannot be given a buffer, such as an FFT's, their page faults.

    glibc hands freed memory back to the system as soon as there is twice as much of it as the
    largest block, up to 32 MB, that was ever freed. This block is never touched, so it is free.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


class Workspace:
    """Supplies the `out=` argument of torch functions.

    Touching fresh memory costs more than the arithmetic of an iteration, so a classical solve
    writes into the same buffers throughout. Under autograd the same lines get `FRESH`, which
    answers None, and torch allocates as usual.
    """

    def __init__(self, *, solving: bool) -> None:
        self.is_solving = solving
        self._kept: dict[Any, Any] = {}

    @property
    def reuse(self) -> bool:
        # A compiled graph plans its own memory.
        return self.is_solving and not torch.compiler.is_compiling()

    def buffer(self, name: str, like: Tensor) -> Tensor | None:
        """The scratch tensor of this name, shaped like `like`."""
        if not self.reuse:
            return None
        return self.keep((name, like.shape), lambda: like.new_empty(like.shape))

    def over(self, tensor: Tensor) -> Tensor | None:
        """The tensor itself, for a result that may overwrite it."""
        return tensor if self.reuse else None

    def keep(self, name: Any, make: Callable[[], Kept]) -> Kept:
        """Something that stays the same from one iteration to the next."""
        if not self.reuse:
            return make()
        if name not in self._kept:
            self._kept[name] = make()
        return self._kept[name]

    def add_scaled(self, base: Tensor, factor: Tensor, term: Tensor, into: Tensor | None) -> Tensor:
        """base + factor · term in one pass, overwriting `into` where that is allowed."""
        return torch.addcmul(base, factor, term, out=into if self.reuse else None)

    def subtract_scaled(
        self, base: Tensor, factor: Tensor, term: Tensor, into: Tensor | None
    ) -> Tensor:
        """base - factor · term, likewise."""
        return torch.addcmul(base, factor, term, value=-1, out=into if self.reuse else None)

    def relax(self, old: Tensor, predicted: Tensor, gamma: Tensor) -> Tensor:
        """old - γ(old - predicted), overwriting `old` where that is allowed."""
        return torch.lerp(old, predicted, gamma, out=self.over(old))


FRESH = Workspace(solving=False)
