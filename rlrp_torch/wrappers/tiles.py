"""Any method on overlapping tiles, for images too large to solve at once."""

import inspect
import math
from collections.abc import Callable
from functools import reduce
from itertools import product
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from rlrp_torch._support.tensors import axes_of, has_values, is_volume
from rlrp_torch._support.threads import in_threads
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.learned import noise_of
from rlrp_torch.operators import Blur, Compose, Mask, Operator, first_guess, known_pixels
from rlrp_torch.operators.compose import composed, is_built_in, stages_of
from rlrp_torch.operators.statistics import contrast
from rlrp_torch.solvers.method import Method
from rlrp_torch.solvers.noise_aware import NoiseAware
from rlrp_torch.solvers.result import Decomposition, Weights

SMALLEST_TILE = 32
_OVERLAP, _VOLUME_OVERLAP = 64, 16
_Span = tuple[slice, Tensor]


class Tiled(Method):
    """Solves overlapping tiles of one size, and fades each into its neighbours.

    This changes the problem: the texture has low rank in each tile, not in the whole image, and
    there is no duality gap. A method that takes `noise=` or `contrast=` in its call is given the
    whole image's, so that all tiles are judged alike.

    Args:
        method: What to run on each tile. Weights that were given to it apply to a tile.
        size: The longest side of a tile, which in a volume is a box.
        overlap: The least that neighbours share: by default 64 pixels or 16 voxels, or four blur
            kernels if that is more, but at most half of a tile.

    Example:
        >>> tiled = rl.Tiled(rl.PPS(tau=0.05, mu=0.4, c=0.1, tol=0.01), size=32)
        >>> tiled(torch.rand(16, 48)).cartoon.shape
        torch.Size([16, 48])
    """

    delegates_boundary = True  # Each tile gets a canvas, so the cuts are free too.
    takes_volumes = True

    def __init__(self, method: nn.Module, *, size: int = 1024, overlap: int | None = None) -> None:
        super().__init__()
        if size < SMALLEST_TILE:
            raise ValueError(f"the size of a tile must be at least {SMALLEST_TILE}, not {size}")
        if overlap is not None and not 1 <= overlap <= size // 2:
            raise ValueError(f"overlap must be from 1 to half of a tile, not {overlap}")
        self.method, self.size, self.overlap = method, size, overlap

    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        progress: Callable[[float], object] | None = None,
        side_by_side: int = 1,
        **options: Any,
    ) -> Decomposition:
        """`progress` is told each tile's share of the work. Other options go to the method.

        `side_by_side` tiles are solved at once, each on its share of the CPU's threads.
        """
        if max(observed.shape[2:]) <= self.size:
            return self.method(observed, operator, **options)
        overlap = self._overlap_for(operator, _VOLUME_OVERLAP if is_volume(observed) else _OVERLAP)
        options |= self._of_whole(observed, operator, options)
        noise = options.get("noise")
        spans = [_spans(side, self.size, overlap, observed) for side in observed.shape[2:]]
        cut = _Cutter(observed, operator)
        cartoon, texture = torch.zeros_like(observed), torch.zeros_like(observed)
        iterations, converged, weights = [], [], []

        def solve(tile: tuple[_Span, ...]) -> Decomposition:
            box, own = _box(tile), dict(options)
            if isinstance(noise, Noise):
                own["noise"] = noise.reframed(itemgetter(box))
            parts: Decomposition = self.method(*cut(box), **own)
            return parts

        tiles = list(product(*spans))
        solved = map(solve, tiles) if side_by_side == 1 else in_threads(solve, tiles, side_by_side)
        for tile, parts in zip(tiles, solved, strict=True):
            share = reduce(lambda outer, inner: outer[..., None] * inner, (x for _, x in tile))
            cartoon[_box(tile)] += share * parts.cartoon
            texture[_box(tile)] += share * parts.texture
            iterations.append(parts.iterations)
            converged.append(parts.converged)
            if parts.weights is not None:
                weights.append(parts.weights)
            if progress is not None:
                progress(1 / len(tiles))
        return Decomposition.of(
            cartoon,
            texture,
            iterations=torch.stack(iterations).amax(0),
            converged=torch.stack(converged).all(0),
            weights=_mean_weights(weights) if weights else None,
            noise=noise.overall.flatten() if isinstance(noise, Noise) else parts.noise,
        )

    def _of_whole(
        self, observed: Tensor, operator: Operator, options: dict[str, Any]
    ) -> dict[str, Any]:
        """The whole image's noise and contrast, for a method that takes them."""
        method, found = self.method, dict[str, Any]()
        asked = {name for name in ("noise", "contrast") if can_be_told(method, name)}
        if isinstance(method, NoiseAware) and "noise" in inspect.signature(method.split).parameters:
            found["noise"] = noise = method.noise_in(observed, operator, options.get("noise"))
            if "contrast" in asked:
                stated = options.get("contrast")
                found["contrast"] = method.contrast_in(observed, operator, noise, stated)
            return found
        if "noise" in asked and options.get("noise") is None:
            found["noise"] = noise_of(observed, operator).overall
        if "contrast" in asked and options.get("contrast") is None:
            found["contrast"] = contrast(observed, operator)
        return found

    def _overlap_for(self, operator: Operator, usual: int) -> int:
        if not is_built_in(operator):
            raise ValueError("only masks and blurs can be cut into tiles, not other operators")
        blurs = [stage for stage in stages_of(operator) if isinstance(stage, Blur)]
        if any(blur.boundary == "periodic" for blur in blurs):
            raise ValueError("a periodic blur cannot be cut into tiles; solve the image whole")
        reach = sum(
            max(blur.kernel.shape[-3 if is_volume(blur.kernel) else -2 :]) for blur in blurs
        )
        overlap = self.overlap or min(max(usual, 4 * reach), self.size // 2)
        if overlap < 2 * reach:
            raise ValueError(
                f"a blur of {reach} pixels needs tiles of at least {4 * reach}, "
                f"which overlap by at least {2 * reach}"
            )
        return overlap


def can_be_told(method: nn.Module, option: str) -> bool:
    """Whether `method` takes this option in a call, and was not built with a value for it."""
    if not isinstance(method, Method):
        return False
    named = option in inspect.signature(method.split).parameters
    return named and method.settings.get(option) is None


class _Cutter:
    """Gives a tile's observation and operator. A tile inside a hole is filled from around it."""

    def __init__(self, observed: Tensor, operator: Operator) -> None:
        self.observed, self.operator = observed, Compose(operator)
        self.known = known_pixels(operator, observed) if has_values(observed) else None
        self.filled: Tensor | None = None

    def __call__(self, box: tuple[Any, ...]) -> tuple[Tensor, Operator]:
        tile, stages = self.observed[box], self.operator.crop(*box[1:]).stages
        if self.known is not None:
            blind = ~self.known[box].any((1, *axes_of(tile)), keepdim=True)
            if blind.any():
                if self.filled is None:
                    self.filled = first_guess(Mask(self.known), self.observed)
                tile = torch.where(blind, self.filled[box], tile)
                stages = [
                    Mask(stage.known_for(tile) | blind) if isinstance(stage, Mask) else stage
                    for stage in stages
                ]
        return tile, composed(stages)


def _box(tile: tuple[_Span, ...]) -> tuple[Any, ...]:
    return (..., *(span for span, _ in tile))


def _spans(length: int, size: int, overlap: int, like: Tensor) -> list[_Span]:
    """The tiles along one axis, each with its share of every pixel. The shares sum to one."""
    if length <= size:
        return [(slice(0, length), like.new_ones(length))]
    count = math.ceil((length - overlap) / (size - overlap))
    # No larger than they need to be, but of a length that suits the FFT.
    step = 16 if is_volume(like) else 64
    side = min(size, step * math.ceil(((length - overlap) / count + overlap) / step))
    starts = [index * (length - side) // (count - 1) for index in range(count)]
    position = torch.arange(side, dtype=like.dtype, device=like.device) + 0.5

    def fade(depth: Tensor, shared: int) -> Tensor:
        # The pixels beside a cut saw a false boundary, so they count for nothing.
        unused = overlap / 4
        return ((depth - unused) / (shared - 2 * unused)).clamp(0, 1).mul(math.pi / 2).sin() ** 2

    shares, total = [], like.new_zeros(length)
    for index, start in enumerate(starts):
        share = like.new_ones(side)
        if index > 0:
            share *= fade(position, starts[index - 1] + side - start)
        if index < count - 1:
            share *= fade(side - position, start + side - starts[index + 1])
        shares.append((slice(start, start + side), share))
        total[start : start + side] += share
    return [(span, share / total[span]) for span, share in shares]


def _mean_weights(weights: list[Weights]) -> Weights:
    names = ("tau", "mu", "c")
    return Weights(*(torch.stack([getattr(w, name) for w in weights]).mean(0) for name in names))
