"""Methods that estimate the noise, and remember by which rule."""

from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, per_image
from rlrp_torch.core.method import Method
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.rules import NEWEST, OLDEST, rule
from rlrp_torch.noise.statistics import channel_contrast, contrast
from rlrp_torch.operators import Operator

RULE_KEY = "_extra_state"


class NoiseAware(Method):
    """Parameters only mean something beside the estimate that they were trained on.

    So the rule's number travels in the `state_dict`. A pickle or a whole set of parameters that
    lacks it gets the class's `noise_rule`, which is the oldest that the class was released with.
    """

    noise_rule = OLDEST

    def __init__(self) -> None:
        super().__init__()
        self._follow(NEWEST)

    def _follow(self, number: int) -> None:
        rule(number)  # Loading it now keeps that out of a compiled or traced call.
        self.noise_rule = number

    def noise_in(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
    ) -> Noise:
        """What this method believes about the noise of a checked batch."""
        return rule(self.noise_rule)(observed, operator, stated)

    def contrast_in(
        self, observed: Tensor, operator: Operator, noise: Noise, stated: Weight | None = None
    ) -> Tensor:
        """The contrast of each channel, or of each image if `noise` has one level for them all."""
        by_channel = noise.level.shape[1] > 1
        if stated is None:
            return (channel_contrast if by_channel else contrast)(observed, operator)
        stated = per_image("contrast", stated, noise.by_channel, pixels=True)
        return stated.expand_as(noise.by_channel)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.noise_rule, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self._follow(int(state))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._follow(self.noise_rule)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        own = {key for key in self.state_dict(prefix=prefix) if not key.endswith(RULE_KEY)}
        whole = bool(own) and own <= state.keys()
        number = torch.tensor((type(self) if whole else self).noise_rule, device="cpu")
        state.setdefault(prefix + RULE_KEY, number)
        super()._load_from_state_dict(state, prefix, *rest)
