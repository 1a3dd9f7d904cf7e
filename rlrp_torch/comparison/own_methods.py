"""This library's methods, under the names that a comparison knows them by."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

import rlrp_torch
from rlrp_torch.noise.first_rule import levels
from rlrp_torch.operators import Operator
from rlrp_torch.solvers import ADMM, PDHG, PPS, Decomposition, Method
from rlrp_torch.solvers.automatic import Automatic
from rlrp_torch.solvers.weight_rules import choose_weights


class ScaledAutomatic(Method):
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
        super().__init__()
        self.smoothing, self.texture, self.threshold = smoothing, texture, threshold
        self.options, self.terms = options, Automatic(**options).terms

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        noise, contrast = levels(observed, operator, self.options.get("noise"), None)
        chosen = choose_weights(observed, operator, self.terms, noise, contrast)
        weights: dict[str, Any] = {
            "tau": chosen.tau * self.smoothing,
            "mu": chosen.mu * self.smoothing / self.texture,
            "c": chosen.c * self.threshold,
        }
        method = Automatic(**weights | self.options)
        return method.split(observed, operator, noise=noise, contrast=contrast)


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
    "pretrained": OwnMethod(
        lambda quick=False: rlrp_torch.pretrained(quick=quick), "this library's own"
    ),
    "PPS": OwnMethod(PPS, "the paper's Algorithm 1", automatic=False),
    "PDHG": OwnMethod(PDHG, "the paper's Algorithm 2", automatic=False),
    "ADMM": OwnMethod(ADMM, "the same model by ADMM", automatic=False),
}
