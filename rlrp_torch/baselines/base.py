"""What every baseline has: a description, and a check that it has a form for the operator."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from rlrp_torch._support.checks import check_choice
from rlrp_torch.operators import Blur, Identity, Mask, Operator, UnsupportedOperatorError
from rlrp_torch.operators.compose import stages_of
from rlrp_torch.solvers.inputs import as_operator
from rlrp_torch.solvers.noise_aware import NoiseAware
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.solvers.stopping import Stopping

ANY_OPERATOR = ("identity", "mask", "blur", "other")
_KINDS = {Identity: "identity", Mask: "mask", Blur: "blur"}


@dataclass(frozen=True, kw_only=True)
class About:
    """What a comparison needs to know about a baseline.

    Attributes:
        source: Where the method comes from.
        closeness: How close this implementation is to that source.
        operators: Which of "identity", "mask", "blur" and "other" it handles.
        models_noise: False if cartoon + texture always equals the observation.
        search_space: For each option worth tuning, a range to search on a log scale. They are
            factors on the automatic weights, so 1 is the default.
        split_space: The same for options that move the split but not the restored image.
        published: The published options for each task that has some: "denoise",
            "denoise-synthetic", "mask", "sampling", "blur" or "blur-synthetic".
    """

    source: str
    closeness: str
    operators: tuple[str, ...] = ANY_OPERATOR
    models_noise: bool = True
    search_space: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    split_space: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    published: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)


class Baseline(NoiseAware):
    """A method to compare with. It refuses an operator that its `about` does not list."""

    about: ClassVar[About]

    @classmethod
    def available(cls) -> bool:
        """Whether everything that it needs is installed."""
        return True

    def typical_noise(self, observed: Tensor, operator: Operator) -> Tensor:
        """The one level (N, 1, 1, 1) that a model of white noise takes."""
        return self.noise_in(observed, operator).overall

    def forward(
        self, observed: Tensor, operator: Operator | None = None, **options: Any
    ) -> Decomposition:
        for stage in stages_of(as_operator(operator)):
            kind = next((name for cls, name in _KINDS.items() if isinstance(stage, cls)), "other")
            if kind not in self.about.operators:
                raise UnsupportedOperatorError(
                    f"{type(self).__name__} has no form for a {type(stage).__name__} operator; "
                    f"it handles only: {', '.join(self.about.operators)}"
                )
        return super().forward(observed, operator, **options)


def check_positive(*, or_zero: bool = False, **options: float | None) -> None:
    """Refuse an option that is not a finite positive number. None stands for automatic."""
    for name, value in options.items():
        if value is None:
            continue
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise TypeError(f"{name} must be a number, not {value!r}")
        if not (0 < value < math.inf or (or_zero and value == 0)):
            least = "zero or more" if or_zero else "above zero"
            raise ValueError(f"{name} must be finite and {least}, not {value}")


def given_or(value: float | None, automatic: Tensor) -> Tensor:
    """The user's number in the shape of the automatic value, or else that value."""
    return automatic if value is None else torch.full_like(automatic, value)


def uncertified(stop: str, tol: float, max_iter: int) -> Stopping:
    """The stopping rule of a method that has no duality gap."""
    check_choice("stop", stop, ("rms", "change"))
    return Stopping(stop, tol, max_iter)
