"""The two forms in which a splitting method has λ̃, and needs 2λ̃ - λ and λ - γ(λ - λ̃).

Each function returns those two, and may overwrite the multiplier and the other image.
"""

import torch
from torch import Tensor

from rlrp_torch._support.workspace import Workspace


def predict_multiplier(
    multiplier: Tensor, d: Tensor, residual: Tensor, gamma: Tensor, work: Workspace
) -> tuple[Tensor, Tensor]:
    """For λ̃ = λ - d·residual. Both lie on the line from λ through λ̃, which is never formed."""
    near, further = gamma * d, (2 - gamma) * d
    relaxed = work.subtract_scaled(multiplier, near, residual, into=multiplier)
    return work.subtract_scaled(relaxed, further, residual, into=residual), relaxed


def extrapolate_multiplier(
    multiplier: Tensor, predicted: Tensor, gamma: Tensor, work: Workspace
) -> tuple[Tensor, Tensor]:
    """For a λ̃ that is at hand."""
    ahead = torch.lerp(multiplier, predicted, 2.0, out=work.over(predicted))
    return ahead, work.relax(multiplier, ahead, gamma / 2)
