"""Low rank among the patches of a neighbourhood, for texture at any angle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import fold

from rlrp_torch._support.tensors import (
    as_slices,
    as_volumes,
    for_each,
    full_precision,
    is_volume,
    never_compiled,
    on_cpu,
    widest_float,
)
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.terms.low_rank import TexturePrior
from rlrp_torch.terms.newton_schulz import matmul_filter
from rlrp_torch.terms.spectral import Spectrum, gram_spectrum, spectral_filter
from rlrp_torch.terms.subspace import SMALL_SIDE

_BASIS_LIFETIME = 3


@dataclass(frozen=True)
class _Basis:
    """Each window's eigenvectors, and the iterations that they have served."""

    vectors: Tensor
    age: int


@dataclass(frozen=True, kw_only=True)
class PatchLowRank(TexturePrior):
    """Shrinks the spectrum of the matrix of all patches in each window.

    A sum of k waves, at whatever angles, makes that matrix rank 2k. Windows overlap by half, and
    all estimates of a pixel are averaged, so there are no seams. That average is not the prox of
    `value`, which only monitors it, so there is no gap. A volume is taken slice by slice.

    Args:
        patch: the side of a patch. By default 9, or 5 where channels are coupled.
        window: the side of a window, counted in patch positions.
        coupled: a patch holds all channels, so that they share their structure.
        unbiased: shrink by the garrote, which spares large singular values.
        svd: with "auto", a solve of a large image on a CPU finds new eigenvectors only every
            third iteration, since they cost more than all the rest. "full" always does. "matmul"
            needs none, and nor does "auto" on other devices.

    Example:
        >>> prior = rl.terms.PatchLowRank(patch=3, window=8)
        >>> rl.PPS(0.05, 0.4, 0.1, prior=prior, tol=0, max_iter=3)(torch.rand(16, 16)).texture.shape
        torch.Size([16, 16])
    """

    patch: int | None = None
    window: int = 32
    coupled: bool = False
    unbiased: bool = True
    svd: Literal["auto", "full", "matmul"] = "auto"

    def __post_init__(self) -> None:
        if self.window < 2 or self.window % 2:
            raise ValueError(f"window must be an even number of pixels, not {self.window}")
        if self.patch is not None and self.patch < 2:
            raise ValueError(f"patch must be at least 2 pixels, not {self.patch}")

    @property
    def convex(self) -> bool:
        return False

    def value(self, texture: Tensor) -> Tensor:
        images = as_slices(texture) if is_volume(texture) else texture
        values = gram_spectrum(_window_grams(self._patches(images))).values
        covers = 4 * self._patch_side(texture.shape[1]) ** 2
        return for_each(values.reshape(len(texture), -1).sum(1), texture) / covers

    def prox(
        self, point: Tensor, threshold: Tensor, memory: Any = None, work: Workspace = FRESH
    ) -> tuple[Tensor, Any]:
        if is_volume(point):
            each = as_slices(threshold.expand(len(point), 1, point.shape[2], 1, 1))
            return as_volumes(self.prox(as_slices(point), each)[0], len(point)).contiguous(), None
        with full_precision(point):
            patches = self._patches(point)
            grams = _window_grams(patches)
            threshold = threshold.expand(len(point), 1, 1, 1)[..., None, None]
            threshold = threshold.expand(*grams.shape[:-2], 1, 1)
            if self.svd == "matmul":
                filters = matmul_filter(grams, threshold, unbiased=self.unbiased)
            elif self.svd == "auto" and not on_cpu(point):
                # A GPU would wait for the eigenvectors, and find them for one window at a time.
                exact = (each.to(widest_float(point)) for each in (grams, threshold))
                filters = matmul_filter(*exact, unbiased=self.unbiased).to(point.dtype)
            else:
                filters, memory = _filters(grams, threshold, memory, self.unbiased)
            reuse = self.svd == "auto" and work.is_solving and min(point.shape[-2:]) > SMALL_SIDE
            memory = memory if reuse else None
            # Shrinking is linear once the filters are known, so a cell applies the mean of the
            # filters of its four windows, once.
            return self._assemble(_sum_neighbours(filters) / 4 @ patches, point), memory

    def noise_norm(self, shape: Sequence[int]) -> float:
        channels = shape[1] if self.coupled else 1
        return self.window + math.sqrt(channels) * self._patch_side(shape[1])

    def _patch_side(self, channels: int) -> int:
        return self.patch or (5 if self.coupled and channels > 1 else 9)

    def _patches(self, images: Tensor) -> Tensor:
        """(N, K, rows, columns, pixels of a patch, patches of a cell); a cell is half a window."""
        side, cell = self._patch_side(images.shape[1]), self.window // 2
        for dim in (2, 3):
            size = images.shape[dim]
            positions = cell * math.ceil((size + side - 1) / cell)
            index = torch.arange(1 - side, positions, device=images.device) % (2 * size)
            images = images.index_select(dim, torch.minimum(index, 2 * size - 1 - index))
        cells = images.unfold(2, cell + side - 1, cell).unfold(3, cell + side - 1, cell)
        patches = cells.unfold(4, cell, 1).unfold(5, cell, 1)
        patches = patches.movedim(1, 3).unsqueeze(1) if self.coupled else patches
        return patches.flatten(-2).flatten(4, -2)

    def _assemble(self, patches: Tensor, like: Tensor) -> Tensor:
        """Put every patch back, and average."""
        count, channels, height, width = like.shape
        side, cell = self._patch_side(channels), self.window // 2
        groups, rows, columns = patches.shape[1:4]
        reach = cell + side - 1
        cells = fold(patches.flatten(0, 3), reach, side).reshape(count * groups, rows * columns, -1)
        size = (rows * cell + side - 1, columns * cell + side - 1)
        total = fold(cells.mT, size, reach, stride=cell).reshape(count, channels, *size)
        return total.narrow(2, side - 1, height).narrow(3, side - 1, width) / side**2


@never_compiled
def _filters(
    grams: Tensor, threshold: Tensor, known: _Basis | None, unbiased: bool
) -> tuple[Tensor, _Basis]:
    spectrum, basis = _spectrum(grams.detach(), known)
    return spectral_filter(spectrum, threshold, unbiased=unbiased, gram=grams), basis


def _spectrum(grams: Tensor, known: _Basis | None) -> tuple[Spectrum, _Basis]:
    if known is None or known.age == _BASIS_LIFETIME:
        spectrum = gram_spectrum(grams)
        return spectrum, _Basis(spectrum.vectors, 1)
    squares = (known.vectors * (grams @ known.vectors)).sum(-2)
    return Spectrum(squares.clamp_min(0).sqrt(), known.vectors), _Basis(
        known.vectors, known.age + 1
    )


def _window_grams(patches: Tensor) -> Tensor:
    """A window is 2 × 2 cells, so each patch enters one product, not four."""
    grams = patches @ patches.mT
    for dim in (2, 3):
        grams = torch.cat([grams.narrow(dim, 0, 1), grams, grams.narrow(dim, -1, 1)], dim)
    return _sum_neighbours(grams)


def _sum_neighbours(grid: Tensor) -> Tensor:
    grid = grid[:, :, 1:] + grid[:, :, :-1]
    return grid[:, :, :, 1:] + grid[:, :, :, :-1]
