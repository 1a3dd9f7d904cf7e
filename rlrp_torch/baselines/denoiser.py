"""Baselines that only restore, and how they come by a split."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from rlrp_torch._support.tensors import full_precision, never_compiled
from rlrp_torch.baselines.base import Baseline, check_positive
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.operators.statistics import contrast
from rlrp_torch.solvers.classical import solve
from rlrp_torch.solvers.iterations.pps import PPSIteration
from rlrp_torch.solvers.problem import Problem, Terms
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.solvers.stopping import Stopping

SPLIT_SPACE = {"texture": (0.2, 5.0)}

# The weight of TV in the split, over the contrast.
_SPLIT_WEIGHT = 0.15


class DenoisingBaseline(Baseline):
    """Restores the image, then takes a strong TV smoothing of it as the cartoon.

    Args:
        smoothing: A factor on how much is removed as noise.
        texture: A factor on the weight of that TV. Zero skips the split and leaves no texture.
    """

    def __init__(self, *, smoothing: float = 1.0, texture: float = 1.0) -> None:
        super().__init__()
        check_positive(smoothing=smoothing)
        check_positive(texture=texture, or_zero=True)
        self.smoothing, self.texture = smoothing, texture

    def restore(self, observed: Tensor, operator: Operator) -> Decomposition:
        """The restored image, as a cartoon with no texture."""
        raise NotImplementedError

    @never_compiled
    @torch.no_grad()
    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        with full_precision(observed):
            parts = self.restore(observed, operator)
        if self.texture == 0:
            return parts
        # If all was taken for noise, what contrast is left is rounding.
        unit = torch.maximum(contrast(parts.restored), 1e-2 * contrast(observed, operator))
        image, weights = parts.restored, (_SPLIT_WEIGHT * self.texture * unit, math.inf, math.inf)
        terms, layer = Terms.named(loss="squared"), PPSIteration()
        problem = Problem.of(image, Identity(), terms, weights, like=image, contrast=unit)
        smooth = solve(layer, problem, layer.start(problem, image), Stopping(tol=3e-4))
        texture = parts.restored - smooth.cartoon
        return replace(parts, cartoon=smooth.cartoon, texture=texture, state=None, certify=None)


def all_cartoon(restored: Tensor) -> Decomposition:
    return Decomposition.of(restored, torch.zeros_like(restored))
