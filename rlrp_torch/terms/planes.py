"""Low rank across the planes of a stack."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import check_weight
from rlrp_torch._support.tensors import image_sum, tiny
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.terms.low_rank import LowRank
from rlrp_torch.terms.spectral import gains


@dataclass(frozen=True, kw_only=True)
class PlaneLowRank(LowRank):
    """The nuclear norm of the matrix with a row for each channel: a band, a slice or a frame.

    Args:
        mean_weight: if given, the mean of the planes is taken out of the matrix, and its own norm
            counts this many times. A small weight puts all of a still background in the texture.
            `decompose` chooses one, unless it is given all weights.

    Example:
        >>> frames = torch.rand(1, 24, 24).repeat(8, 1, 1)
        >>> parts = rl.PPS(0.01, 0.1, 0.1, prior=rl.terms.PlaneLowRank(mean_weight=0.2))(frames)
    """

    mean_weight: float | None = None

    def __post_init__(self) -> None:
        if self.mean_weight is not None:
            check_weight("mean_weight", self.mean_weight)

    def to_matrices(self, texture: Tensor) -> Tensor:
        if self.mean_weight is not None:
            texture = texture - texture.mean(1, keepdim=True)
        return texture.flatten(2).unsqueeze(1)

    def from_matrices(self, matrices: Tensor, like: Tensor) -> Tensor:
        return matrices.reshape(like.shape)

    def value(self, texture: Tensor) -> Tensor:
        if self.mean_weight is None:
            return super().value(texture)
        return super().value(texture) + self.mean_weight * _mean_and_norm(texture)[1]

    def prox(
        self, point: Tensor, threshold: Tensor, memory: Any = None, work: Workspace = FRESH
    ) -> tuple[Tensor, Any]:
        if self.mean_weight is None:
            return super().prox(point, threshold, memory, work)
        # The two norms see orthogonal parts of the point, so each has its own prox.
        mean, norm = _mean_and_norm(point)
        shrunk, memory = super().prox(point, threshold, memory, work)
        kept = gains(norm, self.mean_weight * threshold, unbiased=self.unbiased)
        return torch.addcmul(shrunk, kept, mean), memory

    def dual_norm(self, point: Tensor) -> Tensor:
        if self.mean_weight is None:
            return super().dual_norm(point)
        return torch.maximum(super().dual_norm(point), _mean_and_norm(point)[1] / self.mean_weight)


def _mean_and_norm(planes: Tensor) -> tuple[Tensor, Tensor]:
    """The mean plane, and the norm of a stack that repeats it."""
    mean = planes.mean(1, keepdim=True)
    return mean, math.sqrt(planes.shape[1]) * (image_sum(mean.square()) + tiny(mean)).sqrt()
