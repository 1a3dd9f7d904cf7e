"""Methods that estimate the noise, and remember by which rule."""

from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_weight, per_image
from rlrp_torch.core.method import Method
from rlrp_torch.noise import first_rule
from rlrp_torch.noise.estimate import Noise, noise_of
from rlrp_torch.noise.statistics import channel_contrast, contrast
from rlrp_torch.operators import Operator

NOISE_RULE = 2


def first_noise(observed: Tensor, operator: Operator, stated: Weight | Noise | None) -> Noise:
    """The noise by the first release's rule."""
    if isinstance(stated, Noise):
        return Noise.white(noise_of(observed, operator, stated).overall)
    if stated is None:
        return Noise.white(first_rule.estimate_noise(observed, operator))
    check_weight("noise", stated, zero=True)
    return Noise.white(per_image("noise", stated, observed))


class NoiseAware(Method):
    """Parameters only mean something beside the estimate that they were trained on.

    So its number travels in the `state_dict`. Whatever lacks it, be that a model file, a checkpoint
    or a pickle, comes from the first release and gets that release's estimate.
    """

    noise_rule = 1

    def __init__(self) -> None:
        super().__init__()
        self.noise_rule = NOISE_RULE

    def noise_in(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
    ) -> Noise:
        """What this method believes about the noise of a checked batch."""
        return (noise_of if self.noise_rule > 1 else first_noise)(observed, operator, stated)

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
        self.noise_rule = int(state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.setdefault(f"{prefix}_extra_state", torch.tensor(1, device="cpu"))
        super()._load_from_state_dict(state, prefix, *rest)
