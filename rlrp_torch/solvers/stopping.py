"""When an image is finished."""

import math
from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor

from rlrp_torch.solvers.problem import check_choice, check_weight

# The host looks at the images' flags this seldom, so a GPU's queue stays full in between.
_POLL_EVERY = 4
_FIRST_GAP_CHECK = 10
_GAP_CHECK_GROWTH = 1.25


class ConvergenceWarning(UserWarning):
    """A solver reached `max_iter` before its stopping rule was met."""


@dataclass(frozen=True)
class Stopping:
    """An image stops when the rule's measure falls below `tol`. With `tol=0` none ever does.

    - "rms": the larger root-mean-square change of u and of v, over the image's contrast.
    - "change": the paper's max(‖Δu‖ / (‖u‖ + 1), ‖Δv‖ / (‖v‖ + 1)).
    - "gap": the certified relative duality gap.
    """

    rule: str = "rms"
    tol: float = 1e-4
    max_iter: int = 1000

    def __post_init__(self) -> None:
        check_choice("stop", self.rule, ("rms", "change", "gap"))
        check_weight("tol", self.tol, zero=True)
        if not isinstance(self.max_iter, Integral) or self.max_iter < 1:
            raise ValueError(f"max_iter must be a whole number, at least 1, not {self.max_iter!r}")

    def polls(self) -> set[int]:
        """The iterations after which the host looks. A gap is dear, so its checks thin out."""
        if self.tol == 0:
            return set()
        if self.rule != "gap":
            return set(range(_POLL_EVERY, min(self.max_iter, 10**6), _POLL_EVERY))
        checks, at = {self.max_iter}, _FIRST_GAP_CHECK
        while at < self.max_iter:
            checks.add(at)
            at = max(at + _FIRST_GAP_CHECK, int(at * _GAP_CHECK_GROWTH))
        return checks

    def change(self, old: Tensor, new: Tensor, contrast: Tensor, out: Tensor | None) -> Tensor:
        """How far one part has moved, as (N,)."""
        distance = _norms(torch.sub(new, old, out=out))
        if self.rule == "rms":
            return distance / (contrast.flatten() * math.sqrt(new[0].numel()))
        return distance / (_norms(old) + 1)


def _norms(images: Tensor) -> Tensor:
    # Row by row first: one long reduction is slower, and rounds differently in a batch.
    return torch.linalg.vector_norm(torch.linalg.vector_norm(images, dim=-1).flatten(1), dim=1)
