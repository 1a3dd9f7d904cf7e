"""This library's methods, under the names that a comparison knows them by."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import rlrp_torch
from rlrp_torch.auto.automatic import Automatic
from rlrp_torch.auto.readings import Seen
from rlrp_torch.solvers.classical import ADMM, PDHG, PPS
from rlrp_torch.solvers.result import Weights
from rlrp_torch.terms import TexturePrior


class ScaledAutomatic(Automatic):
    """`decompose`, with the factors on its weights that the baselines have too.

    `smoothing` multiplies τ and μ, `texture` divides μ, and `threshold` multiplies c. Other options
    are those of `decompose`.
    """

    def __init__(
        self,
        *,
        smoothing: float = 1.0,
        texture: float = 1.0,
        threshold: float = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(texture=texture, **options)
        self.smoothing, self.threshold = smoothing, threshold

    def choose(self, seen: Seen) -> tuple[Weights, TexturePrior]:
        chosen, prior = super().choose(seen)
        tau, mu = chosen.tau * self.smoothing, chosen.mu * self.smoothing
        return Weights(tau, mu, chosen.c * self.threshold), prior


@dataclass(frozen=True)
class OwnMethod:
    build: Callable[..., Any]
    closeness: str
    search: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    automatic: bool = True


_FACTORS = {"smoothing": (0.4, 2.5), "texture": (0.4, 2.5), "threshold": (0.4, 2.5)}
OWN_METHODS = {
    "RLRP": OwnMethod(ScaledAutomatic, "the paper's model, this library's weights", _FACTORS),
    "RLRP-local": OwnMethod(
        partial(ScaledAutomatic, prior="patches", loss="cauchy"), "this library's own", _FACTORS
    ),
    "pretrained": OwnMethod(lambda: rlrp_torch.pretrained(), "this library's own"),
    "PPS": OwnMethod(PPS, "the paper's Algorithm 1", automatic=False),
    "PDHG": OwnMethod(PDHG, "the paper's Algorithm 2", automatic=False),
    "ADMM": OwnMethod(ADMM, "the same model by ADMM", automatic=False),
}
