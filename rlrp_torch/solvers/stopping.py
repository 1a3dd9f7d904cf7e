"""When an image is finished."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rlrp_torch._support.checks import check_choice, check_count, check_weight
from rlrp_torch._support.workspace import Workspace

_FIRST_GAP_CHECK = 10
_GAP_CHECK_GROWTH = 1.25


class ConvergenceWarning(UserWarning):
    """A solver reached `max_iter` before its stopping rule was met.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", rl.ConvergenceWarning)  # To raise in its place.
    """


@dataclass(frozen=True)
class Stopping:
    """An image stops when the rule's measure falls below `tol`. With `tol=0` none ever does.

    - "rms": the larger root-mean-square change of u and of v, over the image's contrast.
    - "change": the paper's max(‖Δu‖ / (‖u‖ + 1), ‖Δv‖ / (‖v‖ + 1)).
    - "gap": the certified relative duality gap.

    On a CPU the state runs on to a multiple of `every`, though the result is frozen before that.
    """

    rule: str = "rms"
    tol: float = 1e-4
    max_iter: int = 1000
    every: int = 1

    def __post_init__(self) -> None:
        check_choice("stop", self.rule, ("rms", "change", "gap"))
        check_weight("tol", self.tol, zero=True)
        check_count("max_iter", self.max_iter)

    def next_look(self, done: int, every: int) -> int:
        """The iteration after which the host looks next. A gap is dear, so its checks thin out."""
        if self.tol == 0:
            return self.max_iter
        at = _FIRST_GAP_CHECK if self.rule == "gap" else done - done % every + every
        while at <= done:
            at = max(at + _FIRST_GAP_CHECK, int(at * _GAP_CHECK_GROWTH))
        return min(at, self.max_iter)

    def change(
        self, old: Sequence[Tensor], new: Sequence[Tensor], contrast: Tensor, work: Workspace
    ) -> Tensor:
        """How far the cartoon or the texture has moved, whichever is further, as (N,)."""
        out = work.buffer("spare", new[0])  # Free between iterations.
        moves = [_norms(torch.sub(*pair, out=out)) for pair in zip(new, old, strict=True)]
        if self.rule != "rms":
            moves = [move / (_norms(part) + 1) for move, part in zip(moves, old, strict=True)]
            return torch.maximum(*moves)
        unit = work.keep(
            "unit of change", lambda: contrast.flatten() * math.sqrt(new[0][0].numel())
        )
        return torch.maximum(*moves) / unit


def _norms(images: Tensor) -> Tensor:
    # Row by row first: one long reduction is slower, and rounds differently in a batch.
    return torch.linalg.vector_norm(torch.linalg.vector_norm(images, dim=-1).flatten(1), dim=1)
