"""HKZ: total variation, and low rank among the image's patches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import check_count, check_limit
from rlrp_torch._support.limits import LARGEST_WINDOW
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.baselines.base import About, check_positive
from rlrp_torch.baselines.clrp import CLRP
from rlrp_torch.terms import LowRank, TexturePrior


@dataclass(frozen=True)
class _Region:
    """A rectangle of the image that patches of one size fill exactly."""

    rows: slice
    columns: slice
    grid: tuple[int, int]
    patch: tuple[int, int]

    @property
    def noise_norm(self) -> float:
        return math.sqrt(math.prod(self.grid)) + math.sqrt(math.prod(self.patch))

    def patches(self, images: Tensor) -> Tensor:
        """A view (N, C, grid rows, grid columns, patch rows, patch columns)."""
        (down, across), (height, width) = self.grid, self.patch
        inside = images[..., self.rows, self.columns]
        return inside.unflatten(3, (across, width)).unflatten(2, (down, height)).transpose(3, 4)

    def matrix(self, images: Tensor) -> Tensor:
        return self.patches(images).flatten(4).flatten(2, 3)


@dataclass(frozen=True)
class PatchNuclearNorm(TexturePrior):
    """‖Pv‖_*, where P lays the non-overlapping patches side by side in one matrix.

    If `side` does not divide the image, the narrower patches along the right edge, those along
    the bottom and the corner each form a matrix of their own. P stays a permutation, so the prox
    stays exact. Each matrix is weighted by the size that noise has in it.
    """

    side: int
    norm: LowRank

    def value(self, texture: Tensor) -> Tensor:
        regions = self._weighted_regions(texture.shape)
        return torch.stack([w * self.norm.value(r.matrix(texture)) for r, w in regions]).sum(0)

    def prox(
        self, point: Tensor, threshold: Tensor, memory: Any = None, work: Workspace = FRESH
    ) -> tuple[Tensor, Any]:
        result = torch.empty_like(point)
        for region, weight in self._weighted_regions(point.shape):
            shrunk, _ = self.norm.prox(region.matrix(point), weight * threshold)
            place = region.patches(result)
            place.copy_(shrunk.reshape(place.shape))
        return result, None

    def dual_norm(self, point: Tensor) -> Tensor:
        regions = self._weighted_regions(point.shape)
        return torch.stack([self.norm.dual_norm(r.matrix(point)) / w for r, w in regions]).amax(0)

    def noise_norm(self, shape: Sequence[int]) -> float:
        return self._regions(shape)[0].noise_norm

    def _weighted_regions(self, shape: Sequence[int]) -> Iterator[tuple[_Region, float]]:
        return ((r, r.noise_norm / self.noise_norm(shape)) for r in self._regions(shape))

    def _regions(self, shape: Sequence[int]) -> list[_Region]:
        def runs(length: int) -> list[tuple[slice, int, int]]:
            count, rest = divmod(length, self.side)
            whole = (slice(0, length - rest), count, self.side)
            return [run for run in (whole, (slice(length - rest, length), 1, rest)) if all(run)]

        return [
            _Region(rows, columns, (down, across), (height, width))
            for (rows, down, height), (columns, across, width) in product(*map(runs, shape[-2:]))
        ]


class HKZ(CLRP):
    """Minimises τ TV(u) + μ‖Pv‖_* + ½‖Φ(u + v) − b‖² by `PPS`. See `PatchNuclearNorm`.

    Args:
        patch: The side of a patch.
        patch_scale: A factor on that side, so that a search can treat it like a weight.
        options: Those of `CLRP`.
    """

    about = About(
        source="Han, Kong and Zhang, J. Math. Imaging Vis. 51(1), 2015",
        closeness="same model, another solver",
        search_space={"smoothing": (0.3, 2.0), "texture": (0.5, 2.0), "patch_scale": (0.5, 1.6)},
    )

    @shows_options_of(CLRP)
    def __init__(self, *, patch: int = 11, patch_scale: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        check_count("patch", patch)
        check_positive(patch_scale=patch_scale)
        side = max(round(patch * patch_scale), 1)
        check_limit("patch", side, LARGEST_WINDOW)
        self.prior = PatchNuclearNorm(side, LowRank(svd=options.get("svd", "auto")))
