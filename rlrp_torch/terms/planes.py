"""Low rank across the planes of a stack."""

import math
from collections.abc import Sequence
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
            `decompose` chooses one, unless it is given all weights, and weights the mean by each
            plane's exposure.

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
            texture = texture - self._mean(texture)
        return texture.flatten(2).unsqueeze(1)

    def from_matrices(self, matrices: Tensor, like: Tensor) -> Tensor:
        return matrices.reshape(like.shape)

    def value(self, texture: Tensor) -> Tensor:
        if self.mean_weight is None:
            return super().value(texture)
        return super().value(texture) + self.mean_weight * _norm(self._mean(texture))

    def prox(
        self, point: Tensor, threshold: Tensor, memory: Any = None, work: Workspace = FRESH
    ) -> tuple[Tensor, Any]:
        if self.mean_weight is None:
            return super().prox(point, threshold, memory, work)
        # The two norms see orthogonal parts of the point, so each has its own prox.
        mean = self._mean(point)
        shrunk, memory = super().prox(point, threshold, memory, work)
        kept = gains(_norm(mean), self.mean_weight * threshold, unbiased=self.unbiased)
        return torch.addcmul(shrunk, kept, mean), memory

    def dual_norm(self, point: Tensor) -> Tensor:
        if self.mean_weight is None:
            return super().dual_norm(point)
        return torch.maximum(super().dual_norm(point), _norm(self._mean(point)) / self.mean_weight)

    def noise_norm(self, shape: Sequence[int]) -> float:
        return math.sqrt(shape[1]) + math.sqrt(shape[2] * shape[3])

    def _mean(self, planes: Tensor) -> Tensor:
        """The projection of the planes on their mean."""
        return planes.mean(1, keepdim=True).expand_as(planes)


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedPlanes(PlaneLowRank):
    """The mean is weighted by a unit vector (N, C, 1, 1): each plane's exposure, or a spectrum."""

    exposures: Tensor

    def _mean(self, planes: Tensor) -> Tensor:
        exposures = self.exposures.to(planes)
        return exposures * (exposures * planes).sum(1, keepdim=True)


def _norm(planes: Tensor) -> Tensor:
    return (image_sum(planes.square()) + tiny(planes)).sqrt()
