"""From the estimator's raw outputs to a `Noise`, and from that to what a user has stated."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import safetensors.torch
import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.nn.functional import max_pool2d
from torch.utils._python_dispatch import _disable_current_modes

from rlrp_torch._support.checks import Weight
from rlrp_torch._support.devices import beside
from rlrp_torch._support.tensors import full_precision, has_values, is_volume, tiny
from rlrp_torch.noise.estimate import Noise, Origin, stated_level
from rlrp_torch.noise.features import CELL, FLOOR, MULTIPLE, enlarged
from rlrp_torch.noise.measurements import noise_of_measurements
from rlrp_torch.noise.network import NoiseEstimator, Outputs
from rlrp_torch.noise.sheets import Sheet
from rlrp_torch.operators import Operator, known_pixels
from rlrp_torch.operators.measurements import form_of
from rlrp_torch.operators.neighbourhoods import local_median
from rlrp_torch.operators.statistics import channel_contrast, middle, ramp

WEIGHTS = Path(__file__).parent / "weights"
# The map of an even level wavers by about this much, in the root mean square of its logarithm.
_WAVERING = 0.1
_LEAST_WEIGHT = 1e-3
# In contrasts above its neighbours. How much further a spike or a line reaches tells nothing.
_TALLEST = 4.0
# Larger images are read in tiles that overlap by twice the margin, which bounds the memory.
_TILE, _MARGIN = 1280, 32
# The levels of two shots are compared over brightnesses within about this share of the contrast.
_SAME_BRIGHTNESS = 0.1
_shipped: list["LearnedEstimator"] = []  # Not `cache`, which a compiler would trace through.


@dataclass(frozen=True, eq=False)
class LearnedEstimator:
    """The noise of a checked batch, by a network whose parameters `state` holds end to end."""

    state: Tensor
    network: ClassVar[NoiseEstimator]

    def __post_init__(self) -> None:
        with _outside_all_modes(), torch.random.fork_rng([]):
            network = NoiseEstimator().requires_grad_(False).eval()
            shapes = {name: value.shape for name, value in sorted(network.state_dict().items())}
            pieces = self.state.float().clone().split([shape.numel() for shape in shapes.values()])
            values = zip(shapes.items(), pieces, strict=True)
            network.load_state_dict({n: x.view(shape) for (n, shape), x in values}, assign=True)
        vars(self)["network"] = network

    def __reduce__(self) -> tuple[Any, ...]:
        return estimator_with, (self.state,)

    def __call__(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
    ) -> Noise:
        if not form_of(operator).picture:
            return noise_of_measurements(observed, operator, stated)
        if isinstance(stated, Noise) and stated.outliers is not None:  # It is this image's own.
            return stated.fitted_to(observed)
        if is_volume(observed):
            return self._of_volumes(observed, operator, stated)
        with full_precision(observed):
            own = self._estimate(observed, operator)
            return own if stated is None else _as_stated(own, stated, observed, operator)

    def _of_volumes(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None
    ) -> Noise:
        sheet = Sheet(observed)
        if isinstance(stated, Noise):  # Of another volume, only the mean level says anything.
            own = stated.level.shape[2:] == observed.shape[2:]
            level = stated.level if own else stated.by_channel
            stated = stated.reshaped(lambda x: x if x.dim() != 4 else x[:, :, None])
            level = level if is_volume(level) else level[:, :, None]
            stated = replace(stated, level=level).fitted_to(observed).reshaped(sheet.unfolded)
        elif stated is not None:
            stated = sheet.unfolded(stated_level(stated, observed))
        return self(sheet.unfolded(observed), sheet.operator(operator), stated).reshaped(
            sheet.folded
        )

    def _estimate(self, observed: Tensor, operator: Operator) -> Noise:
        known = known_pixels(operator, observed)
        images, unit = standardised(observed, operator)
        network = self.network if torch.compiler.is_compiling() else beside(self.network, images)
        found = _in_tiles(network, images, known)

        def in_pixels(cells: Tensor) -> Tensor:
            return enlarged(cells)[..., : images.shape[-2], : images.shape[-1]]

        # A flat fill, such as a border, has neither noise nor detail. It takes the picture's, so
        # that it moves no mean.
        has_detail = ramp(found.roughness, math.log(FLOOR), math.log(2 * FLOOR))
        has_detail = -max_pool2d(-has_detail, 5, 1, 2) + _LEAST_WEIGHT

        def mean_of(cells: Tensor) -> Tensor:
            return (has_detail * cells).mean((2, 3), keepdim=True) / has_detail.mean(
                (2, 3), keepdim=True
            )

        # Shrinking the map towards its mean, by a garrote, leaves an even level exactly even.
        mean = mean_of(found.level)
        kept = 1 - _WAVERING**2 / mean_of((found.level - mean).square()).clamp_min(_WAVERING**2)
        level = unit * (mean.lerp(found.level, kept).exp() - FLOOR).relu()
        reach = observed.amax((2, 3), keepdim=True) - observed.amin((2, 3), keepdim=True)
        level, detail = torch.minimum(level, reach), unit * found.detail.exp()
        prominence = mean_of(prominence_of(level, detail))
        level, detail = (mean_of(x).lerp(x, has_detail.clamp_max(1)) for x in (level, detail))
        even = has_values(level) and not (kept * level).any()
        return Noise(
            level[..., :1, :1] if even else in_pixels(level),
            found.grain.exp().clamp_min(1),
            found.shared.sigmoid() * (images.shape[1] > 1),
            found.tails.sigmoid(),
            prominence,
            detail=in_pixels(detail),
            outliers=found.outliers.sigmoid(),
        )


@contextmanager
def _outside_all_modes() -> Iterator[None]:
    """What is kept for all later calls must not depend on the mode or the transform of this one."""
    with (
        torch.inference_mode(False),
        _disable_current_modes(),
        temporarily_clear_interpreter_stack(),
    ):
        yield


@cache
def shipped_state(name: str = "estimator-4") -> Tensor:
    with _outside_all_modes():
        stored = safetensors.torch.load_file(WEIGHTS / f"{name}.safetensors")
        return torch.cat([value.flatten() for _, value in sorted(stored.items())])


def estimator_with(state: Tensor | None = None) -> LearnedEstimator:
    """The estimator with these parameters. All methods share the one that ships."""
    if state is not None and not torch.equal(state.cpu(), shipped_state()):
        return LearnedEstimator(state.cpu())
    if not _shipped:
        _shipped.append(LearnedEstimator(shipped_state()))
    return _shipped[0]


def noise_of(observed: Tensor, operator: Operator, stated: Weight | Noise | None = None) -> Noise:
    """The noise of a checked batch by today's estimator, with what is `stated` in its place."""
    return estimator_with()(observed, operator, stated)


def standardised(observed: Tensor, operator: Operator) -> tuple[Tensor, Tensor]:
    """The images as the estimator takes them, and the unit of each channel."""
    unit = channel_contrast(observed, operator)
    images = (observed - middle(observed, operator, by_channel=True)) / unit
    known = known_pixels(operator, observed)
    around = local_median(images if known is None else images * known)
    return around + (images - around).clamp(-_TALLEST, _TALLEST), unit


def prominence_of(level: Tensor, detail: Tensor) -> Tensor:
    """The noise's share of the fine detail, at each place."""
    return level / (level + detail).clamp_min(tiny(level))


def for_other_shots(noise: Noise, observed: Tensor, operator: Operator) -> Noise:
    """An estimate without what holds only for its own image."""
    if is_volume(observed):
        return replace(noise, detail=None, outliers=None)
    brightness = middle(observed, operator, by_channel=True)
    origin = Origin(noise.level, brightness, _level_at(brightness, noise, observed, operator))
    return replace(noise, detail=None, outliers=None, origin=origin)


def _as_stated(own: Noise, stated: Weight | Noise, observed: Tensor, operator: Operator) -> Noise:
    """What a user states replaces the estimate. The rest, and the level's pattern, are kept."""
    assert own.detail is not None and own.outliers is not None
    if not isinstance(stated, Noise):
        kind, level = own, stated_level(stated, observed)
        if level.shape[2:] == (1, 1):
            level = _moved(own.level, own.by_channel, level)
    elif stated.origin and stated.travels:
        kind = replace(stated, level=stated.origin.level).fitted_to(observed)
        here = _level_at(stated.origin.brightness.to(observed), own, observed, operator)
        level = _moved(own.level, here, kind.level)
    else:
        kind = stated.fitted_to(observed)
        level = stated_level(kind.level, observed)
    # Pixels that are said to be free of noise are no outliers. A clean estimate says no such thing.
    outliers = own.outliers if isinstance(stated, Noise) else own.outliers * (level > 0)
    rise = prominence_of(level, own.detail) - prominence_of(own.level, own.detail)
    prominence = (own.prominence + rise.mean((2, 3), keepdim=True)).clamp(0, 1)
    return Noise(level, kind.grain, kind.shared, kind.tails, prominence, own, own.detail, outliers)


def _moved(levels: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """Where `levels` read `old`, they now read `new`. A rise is added, since they may be zero."""
    return levels * (torch.minimum(new, old) / old.clamp_min(tiny(old))) + (new - old).relu()


def _level_at(brightness: Tensor, noise: Noise, observed: Tensor, operator: Operator) -> Tensor:
    """The mean level (N, C, 1, 1) of the pixels that have about this brightness."""
    if noise.level.shape[2:] == (1, 1):
        return noise.level
    distance = (observed - brightness) / (_SAME_BRIGHTNESS * channel_contrast(observed, operator))
    weights = 1 / (1 + distance.clamp(-1e3, 1e3).square()).square()
    if (known := known_pixels(operator, observed)) is not None:
        weights = weights * known + tiny(weights)
    return (weights * noise.level).sum((2, 3), keepdim=True) / weights.sum((2, 3), keepdim=True)


def _in_tiles(network: NoiseEstimator, images: Tensor, known: Tensor | None) -> Outputs:
    """The network's reading. Each half of too large an image is read on its own."""
    dim = -1 if images.shape[-1] > images.shape[-2] else -2
    side = images.shape[dim]
    if images.shape[-2] * images.shape[-1] <= _TILE**2:
        reading: Outputs = network(images, known)
        return reading
    half = MULTIPLE * math.ceil(side / (2 * MULTIPLE))
    first, second = (
        _in_tiles(
            network, images.narrow(dim, *span), known if known is None else known.narrow(dim, *span)
        )
        for span in ((0, half + _MARGIN), (half - _MARGIN, side - half + _MARGIN))
    )
    maps = (
        torch.cat([a.narrow(dim, 0, half // cell), b.tensor_split([_MARGIN // cell], dim)[1]], dim)
        for a, b, cell in zip(first, second, (CELL, CELL, CELL, 1), strict=False)
    )
    return Outputs(*maps, *((a + b) / 2 for a, b in zip(first[4:], second[4:], strict=True)))
