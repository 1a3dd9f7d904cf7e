"""Any method on planes that share their content: a cube, a z-stack or a time series."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from rlrp_torch._support.checks import Weight, check_count
from rlrp_torch._support.tensors import full_precision, never_compiled, select_images
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.arrays import as_given, as_tensor, known_in, masked, split_around_holes
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.learned import noise_of
from rlrp_torch.operators import (
    Blur,
    Compose,
    Identity,
    Mask,
    Operator,
    UnsupportedOperatorError,
    first_guess,
    known_pixels,
)
from rlrp_torch.operators.compose import stages_of
from rlrp_torch.operators.statistics import channel_contrast
from rlrp_torch.solvers.method import Method
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.wrappers.blending import share_of_mixtures
from rlrp_torch.wrappers.sharing import (
    completed,
    finest_level,
    mixed,
    refined_level,
    shared_mixtures,
)
from rlrp_torch.wrappers.tiles import SMALLEST_TILE, Tiled, can_be_told

#: Longer stacks go in runs of at most this many planes, which keeps the cost linear.
LONGEST_RUN = 128
# With fewer pixels for each plane of a run, chance likenesses among the planes hide their noise.
_PIXELS_PER_PLANE, _SHORTEST_RUN = 4, 8
# The values in a tile of a run, and the pixels in one call of the method.
_TILE_VALUES, _CALL_PIXELS = 2**24, 2**20
# Noise below this share of the contrast is too faint to be a plane's unit.
_FAINT = 1e-3
# The estimate gives some tails to any noise, and treating those would clip the picture's detail.
_LEAST_TAILS = 0.2
# A pixel is stuck if it is an outlier in this share of the planes.
_STUCK = 0.7
# Two measures of the noise agree if their logarithms are this close.
_AGREEING = 0.25


class Stack(Method):
    """Restores the planes of a (planes, H, W) stack together, by a method for grey images.

    A few mixtures of the planes hold what they share, with far less noise than any one plane. The
    method restores those, and also each plane alone. Each place of each plane gets the blend of
    the two results with the least estimated error, so what moves is kept. Holes and outliers are
    filled from other planes.

    Args:
        method: `rl.decompose`, a network, or anything else that is called as they are.
        tile: the side of the tiles in which a large stack is solved. By default a tile holds 16
            million values. With 0 there are none.

    Example:
        >>> cube = torch.rand(12, 1, 1) * torch.rand(1, 32, 1) + 0.05 * torch.randn(12, 32, 32)
        >>> rl.Stack(rl.decompose)(cube).restored.shape
        torch.Size([12, 32, 32])
    """

    delegates_boundary = True

    def __init__(self, method: Callable[..., Decomposition], *, tile: int | None = None) -> None:
        super().__init__()
        if not callable(method) or isinstance(method, type):
            raise TypeError(
                f"Stack takes a method, not {type(method).__name__}: rl.Stack(rl.decompose)(cube)"
            )
        if tile is not None and tile != 0:
            check_count("tile", tile, least=SMALLEST_TILE)
        self.method, self.tile = method, tile

    def forward(  # type: ignore[override]
        self,
        observed: Any,
        operator: Operator | None = None,
        *,
        channel_axis: int | None = None,
        **options: Any,
    ) -> Decomposition[Any]:
        """Like `decompose`, it takes NumPy arrays too, and planes along any `channel_axis`."""
        planes, axis = as_tensor(observed, channel_axis)
        if planes.dim() == 4 and len(planes) > 1 and planes.shape[1] == 1:
            warn_caller(
                f"shape {tuple(planes.shape)} is a batch of stacks with one plane each, so each is "
                "restored alone; for one stack pass (planes, H, W), as in frames[:, 0]"
            )
        with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(observed, Tensor)):
            parts = super().forward(planes, masked(operator, known_in(observed, axis)), **options)
        return as_given(parts, observed, axis)

    def tile_for(self, planes: int, height: int, width: int) -> int | None:
        """The side of the tiles for a stack of this shape, or None if it is solved whole."""
        if self.tile is not None:
            return self.tile if 0 < self.tile < max(height, width) else None
        side = math.isqrt(min(_TILE_VALUES // min(planes, LONGEST_RUN), _CALL_PIXELS))
        return side if height * width > side**2 else None

    @never_compiled
    def split(self, observed: Tensor, operator: Operator, **options: Any) -> Decomposition:
        """Options go to the method. Gradients reach its parameters, but not the image."""
        observed, blurs = observed.detach(), _shared_blurs(operator)
        if side := self.tile_for(*observed.shape[1:]):
            return Tiled(self, size=side).split(observed, operator, **options)
        known = known_pixels(operator, observed)
        known = torch.ones_like(observed, dtype=torch.bool) if known is None else known
        known = known | ~known.any((2, 3), keepdim=True)  # A plane without data stays black.
        stated: Weight | Noise | None = options.pop("noise", None)
        levels = None if stated is None else noise_of(observed, operator, stated).by_channel
        pieces = []
        longest = min(max(observed[0, 0].numel() // _PIXELS_PER_PLANE, _SHORTEST_RUN), LONGEST_RUN)
        for index, run in product(range(len(observed)), runs_of(observed.shape[1], longest)):
            blur = select_images(blurs, observed.new_full((1,), index, dtype=torch.long))
            planes, level = (index, run, None), None
            if levels is not None:
                level = levels.expand(*observed.shape[:2], 1, 1)[planes]
            pieces.append(self._restore(observed[planes], blur, known[planes], level, options))
        parts, count = _joined(pieces), len(observed)
        return Decomposition.of(
            parts.cartoon.view_as(observed),
            parts.texture.view_as(observed),
            iterations=parts.iterations.view(count, -1).amax(1),
            converged=parts.converged.view(count, -1).all(1),
            noise=torch.cat([piece.noise for piece in pieces]).view(count, -1).mean(1),  # type: ignore[misc]
        )

    def _restore(
        self,
        planes: Tensor,
        blur: Operator,
        known: Tensor,
        stated: Tensor | None,
        options: dict[str, Any],
    ) -> Decomposition:
        """One run of planes, as a batch of grey images."""
        alone = self._in_batches(planes, blur, known, stated, options)
        with torch.no_grad(), full_precision(planes):
            fitted = blur.A(alone.restored)
            planes = torch.where(known, planes, fitted)
            standard, mean, level, rough, step = _standardised(planes, fitted, known, stated)
            basis, noise, usual = shared_mixtures(standard[..., ::step, ::step])
        if not basis.shape[1]:
            return replace(alone, noise=level.flatten())
        # The mixtures get the planes' own noise level and brightness, as a method may expect.
        unit, grey = level.mean(), mean.mean()
        mixtures = mixed(unit * basis.mT, standard) + grey
        seen = known.any(0, keepdim=True).expand_as(mixtures)
        # A mixture's detail may look like noise, so the method is told a level that is sure.
        sure = step == 1 and (usual * unit / rough.mean()).log().abs() < _AGREEING
        told = None
        if stated is not None or (sure and _takes_noise(self.method)):
            told = (unit * noise * (usual if stated is None else 1)).view(-1, 1, 1, 1)
        parts = self._in_batches(mixtures, blur, seen, told, options)
        back = basis * (level.flatten() / unit)[:, None]
        cartoon = mixed(back, parts.cartoon - first_guess(blur, grey.view(1, 1, 1, 1)))
        with torch.no_grad(), full_precision(planes):
            raw, fitted = ((x - mean) / level for x in (planes, fitted))
            restored = (blur.A(parts.restored) - grey) / unit
            share = share_of_mixtures(raw, standard, known, fitted, basis, restored)
        return Decomposition.of(
            alone.cartoon.lerp(cartoon + first_guess(blur, mean), share),
            alone.texture.lerp(mixed(back, parts.texture), share),
            iterations=alone.iterations + parts.iterations.max(),
            converged=alone.converged & parts.converged.all(),
            noise=level.flatten(),
        )

    def _in_batches(
        self,
        images: Tensor,
        blur: Operator,
        known: Tensor,
        noise: Tensor | None,
        options: dict[str, Any],
    ) -> Decomposition:
        pieces = []
        for some in _batches(images):
            told = {} if noise is None else {"noise": noise[some]}
            holes = None if known[some].all() else known[some]
            parts = split_around_holes(self.method, images[some], blur, holes, **options, **told)
            if not isinstance(parts, Decomposition):
                raise TypeError(
                    f"the method must return a Decomposition, not {type(parts).__name__}"
                )
            pieces.append(parts)
        return _joined(pieces)


def runs_of(planes: int, longest: int = LONGEST_RUN) -> list[slice]:
    """Runs of neighbouring planes, of nearly equal length."""
    count = math.ceil(planes / longest)
    return [slice(planes * i // count, planes * (i + 1) // count) for i in range(count)]


def _takes_noise(method: Any) -> bool:
    if isinstance(method, nn.Module):
        return can_be_told(method, "noise")
    noise = inspect.signature(method).parameters.get("noise")
    return noise is not None and noise.default is None


def _batches(images: Tensor) -> list[slice]:
    size = max(_CALL_PIXELS // images[0].numel(), 1)
    return [slice(start, start + size) for start in range(0, len(images), size)]


def _standardised(
    planes: Tensor, fitted: Tensor, known: Tensor, stated: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, int]:
    """Centred planes with unit noise and no holes or outliers, their means and their noise levels.

    Then come the levels that each plane shows alone, and the step between pixels whose noise is
    nearly independent.
    """
    holes = not known.all()
    found = []
    for some in _batches(planes):
        mask = Mask(known[some]) if holes else Identity()
        noise = noise_of(planes[some], mask)
        faint = _FAINT * channel_contrast(planes[some], mask)
        found.append((noise.by_channel, noise.tails, noise.grain, noise.outliers, faint))
    rough, tails, grain, outliers, faint = map(torch.cat, zip(*found, strict=True))
    step = max(round(float(grain.mean())), 1)
    level = rough if stated is None else stated
    mean = planes.mean((2, 3), keepdim=True)
    centred = planes - mean
    tails = tails * (tails > _LEAST_TAILS)
    if holes or tails.any():
        # Noise under a plane's detail may read as none, and that plane would outweigh the others.
        unit = torch.hypot(torch.maximum(level, finest_level(centred) / 2), faint)
        # A pixel that is stuck in every plane would otherwise draw the fit to itself.
        sound = known & (outliers.mean(0) < _STUCK)
        centred = unit * completed(centred / unit, (fitted - mean) / unit, sound, tails)
        shift = centred.mean((2, 3), keepdim=True)
        centred, mean = centred - shift, mean + shift
    if stated is None:
        level = refined_level(centred[..., ::step, ::step], level)
    level = torch.hypot(level, faint)
    return centred / level, mean, level, rough, step


def _joined(batches: list[Decomposition]) -> Decomposition:
    names = ("cartoon", "texture", "iterations", "converged")
    cartoon, texture, iterations, converged = (
        torch.cat([getattr(batch, name) for batch in batches]) for name in names
    )
    return Decomposition.of(cartoon, texture, iterations=iterations, converged=converged)


def _shared_blurs(operator: Operator) -> Operator:
    """The stages before the final masks, which must commute with a mixing of the planes."""
    stages = [stage for stage in stages_of(operator) if not isinstance(stage, Identity)]
    while stages and isinstance(stages[-1], Mask):
        stages.pop()
    for stage in stages:
        if not isinstance(stage, Blur) or stage.kernel.shape[-3:-2] not in ((), (1,)):
            raise UnsupportedOperatorError(
                "Stack takes a blur that all planes share, and any mask after it; "
                'for other operators use rl.decompose(cube, operator, prior="planes")'
            )
    return Compose(*stages) if len(stages) > 1 else stages[0] if stages else Identity()
