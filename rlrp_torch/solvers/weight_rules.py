"""Choose τ, μ and c from the observation alone."""

import torch
from torch import Tensor

from rlrp_torch.operators import Operator, first_guess
from rlrp_torch.solvers.noise_level import contrast, estimate_noise
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.solvers.result import Weights


def choose_weights(
    observed: Tensor, operator: Operator, terms: Terms | None = None, noise: Tensor | None = None
) -> Weights:
    """τ, μ and c as (N, 1, 1, 1), for a checked (N, C, H, W) observation."""
    terms = terms or Terms.named()
    noise = estimate_noise(observed, operator) if noise is None else noise
    level = torch.hypot(noise, 0.02 * contrast(observed, operator))
    shape = first_guess(operator, observed).shape
    return Weights(
        0.42 * level, 0.53 * level * terms.prior.noise_norm(shape), 0.77 * level * terms.loss.width
    )
