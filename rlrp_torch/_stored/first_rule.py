"""The first release's estimate: one level of white noise for the whole image.

Models of version 1 were trained on it and go on using it, so it never changes. It is
differentiable, so that they have the true gradient in their input.
"""

import torch
from torch import Tensor

from rlrp_torch._stored.blocks import CALM_SHARE, Blocks, sample_blocks
from rlrp_torch._support.checks import Weight, check_weight, per_image
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator
from rlrp_torch.operators.statistics import contrast, hide_unknown, quantile


def estimate_noise(observed: Tensor, operator: Operator | None = None) -> Tensor:
    """The noise level (N, 1, 1, 1): the σ of Gaussian noise with the same typical size."""
    blocks = Blocks.of(sample_blocks(hide_unknown(observed, operator)).flatten(1, 3))
    unclipped = blocks.unclipped()
    typical, impulses = (
        torch.fmin(*(quantile(torch.where(unclipped, one, torch.nan), CALM_SHARE) for one in pair))
        for pair in (blocks.typical(), blocks.impulses(contrast(observed, operator)[..., 0]))
    )
    return torch.fmax(typical, impulses).nan_to_num(0).reshape(-1, 1, 1, 1)


def noise_of(observed: Tensor, operator: Operator, stated: Weight | Noise | None = None) -> Noise:
    """The same as a `Noise`, or else what is stated."""
    if isinstance(stated, Noise):
        return Noise.white(stated.fitted_to(observed).overall)
    if stated is None:
        return Noise.white(estimate_noise(observed, operator))
    check_weight("noise", stated, zero=True)
    return Noise.white(per_image("noise", stated, observed))


def levels(
    observed: Tensor, operator: Operator, noise: Weight | None, spread: Weight | None
) -> tuple[Tensor, Tensor]:
    """The noise level and the contrast: as the caller states them, or else estimated."""
    return (
        estimate_noise(observed, operator)
        if noise is None
        else per_image("noise", noise, observed),
        contrast(observed, operator) if spread is None else per_image("contrast", spread, observed),
    )
