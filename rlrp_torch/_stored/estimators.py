"""The noise estimators that older model files, and the shipped ones, name only by a number."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.state_dicts import EXTRA_STATE
from rlrp_torch.noise.learned import estimator_with, shipped_state
from rlrp_torch.solvers.noise_aware import Estimator, NoiseAware

_RULES = {1: "first_rule", 2: "second_rule"}
_LEARNED = (3, 4)


@dataclass(frozen=True)
class HandMade:
    """One of the first two. It has no parameters, and is stored by its number again."""

    number: int

    def __post_init__(self) -> None:
        vars(self)["_rule"] = resolve_name(f"{__package__}.{_RULES[self.number]}:noise_of")

    def __reduce__(self) -> tuple[Any, ...]:
        return HandMade, (self.number,)

    @property
    def state(self) -> Tensor:
        return torch.tensor(self.number, device="cpu")

    def __call__(self, *arguments: Any) -> Any:
        return vars(self)["_rule"](*arguments)

    def former_cnn(self, network: Any) -> Any:
        """A `CNN` that was trained with it saw its images in another way."""
        return resolve_name(f"{__package__}.network.cnn:FormerCNN")(network)


def estimator(number: int) -> Estimator:
    if number in _LEARNED:
        return estimator_with(shipped_state(f"estimator-{number}"))
    if number not in _RULES:
        raise ValueError(f"there is no noise estimator {number}: upgrade rlrp_torch")
    return HandMade(number)  # type: ignore[return-value]


def oldest(method: NoiseAware) -> Tensor:
    """The number of the first estimator that the method's class was released with."""
    late = any(kind.__name__ == "UnrolledHQS" for kind in type(method).__mro__)
    return torch.tensor(_LEARNED[0] if late else 1, device="cpu")


def give_estimator(method: NoiseAware) -> None:
    method.estimator = None
    method.set_extra_state(torch.as_tensor(vars(method).pop("noise_rule", oldest(method))))


def unstated_estimator(method: NoiseAware, state: dict[str, Any], prefix: str) -> Tensor:
    """A whole set of parameters without an estimator had the oldest. A part of one changes none."""
    own = {key for key in method.state_dict(prefix=prefix) if not key.endswith(EXTRA_STATE)}
    return oldest(method) if own and own <= state.keys() else method.get_extra_state()
