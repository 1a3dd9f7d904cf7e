"""Methods that estimate the noise, and keep the estimator that they were trained with."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from rlrp_torch import _stored
from rlrp_torch._support.checks import Weight, per_image
from rlrp_torch._support.state_dicts import EXTRA_STATE
from rlrp_torch._support.tensors import as_slices, as_volumes
from rlrp_torch.operators import Identity, Mask, Operator, known_pixels
from rlrp_torch.operators.statistics import channel_contrast, contrast
from rlrp_torch.solvers.method import Method

if TYPE_CHECKING:
    from rlrp_torch.noise.estimate import Noise

# By name, so that the solvers load it only for weights that follow the noise.
_MAKE_ESTIMATOR = "rlrp_torch.noise.learned:estimator_with"


class Estimator(Protocol):
    """Finds the noise of a checked batch. `state` is all that it needs to be made again."""

    @property
    def state(self) -> Tensor: ...

    def __call__(
        self, observed: Tensor, operator: Operator, stated: "Weight | Noise | None" = None
    ) -> "Noise": ...


class NoiseAware(Method):
    """Parameters only mean something beside the estimate that they were trained on.

    So the estimator is part of the `state_dict`. A method in which nothing depends on one holds
    none, and asks today's if it needs to.
    """

    holds_estimator = True

    def __init__(self) -> None:
        super().__init__()
        self.estimator = _estimator() if self.holds_estimator else None

    def noise_in(
        self, observed: Tensor, operator: Operator, stated: "Weight | Noise | None" = None
    ) -> "Noise":
        """What this method believes about the noise of a checked batch."""
        return (self.estimator or _estimator())(observed, operator, stated)

    def noise_by_slices(self, volumes: Tensor, operator: Operator) -> tuple[Tensor, Tensor]:
        """The noise's level and grain in volumes. A hidden slice gets the mean of the others."""
        known, seen, flat = known_pixels(operator, volumes), None, Identity()
        if known is not None:
            seen = known.flatten(3).any(-1).any(1)[:, None, :, None, None]
            flat = Mask(as_slices(known | ~seen))  # type: ignore[assignment]
        noise = self.noise_in(as_slices(volumes), flat)

        def stacked(slices: Tensor) -> Tensor:
            whole = as_volumes(slices, len(volumes))
            if seen is None:
                return whole
            mean = (whole * seen).sum(2, keepdim=True) / seen.sum(2, keepdim=True)
            return torch.where(seen, whole, mean)

        return stacked(noise.level), stacked(noise.grain)

    def contrast_in(
        self, observed: Tensor, operator: Operator, noise: "Noise", stated: Weight | None = None
    ) -> Tensor:
        """The contrast of each channel, or of each image if `noise` has one level for them all."""
        by_channel = noise.level.shape[1] > 1
        if stated is None:
            return (channel_contrast if by_channel else contrast)(observed, operator)
        stated = per_image("contrast", stated, noise.by_channel, pixels=True)
        return stated.expand_as(noise.by_channel)

    def get_extra_state(self) -> Tensor:
        return torch.zeros(0, device="cpu") if self.estimator is None else self.estimator.state

    def set_extra_state(self, state: Tensor) -> None:
        if self.holds_estimator and state.numel():
            self.estimator = _estimator(state) if state.dim() else _stored.estimator(int(state))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "estimator" not in state:
            _stored.give_estimator(self)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + EXTRA_STATE not in state:
            state[prefix + EXTRA_STATE] = _stored.unstated_estimator(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)


def _estimator(state: Tensor | None = None) -> Estimator:
    estimator: Estimator = resolve_name(_MAKE_ESTIMATOR)(state)
    return estimator
