"""A method for images on a volume: the mean of its results on the sections across each axis."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight
from rlrp_torch._support.tensors import image_mean
from rlrp_torch.noise.estimate import Noise, stated_level
from rlrp_torch.operators import Blur, Identity, Mask, Operator, first_guess, known_pixels
from rlrp_torch.operators.compose import composed, is_built_in, stages_of
from rlrp_torch.operators.differences import check_spacing, directions
from rlrp_torch.solvers.result import Decomposition

# Values in one call, which bounds the memory.
_BATCH = 2**18
# Narrower sections are too small to read the noise from.
_NARROWEST = 12
# The weight of a section that is hidden entirely, where no other reaches it.
_BLIND = 1e-6


def by_sections(
    method: Callable[..., Decomposition],
    volumes: Tensor,
    operator: Operator,
    spacing: Sequence[float] | None,
    noise: Weight | Noise | None,
) -> Decomposition:
    """Sections with oblong pixels count for less. A blur must lie within the slices."""
    closeness = dict(directions(volumes, check_spacing(spacing)))
    blurs, known = _blurs_within_slices(operator, volumes), known_pixels(operator, volumes)
    if known is not None:
        volumes = first_guess(Mask(known), volumes)
    if isinstance(noise, Noise):  # The volume's own estimate is no statement.
        noise = None if noise.outliers is not None and noise.measured is None else noise.level
    level = None if noise is None else stated_level(noise, volumes)
    total, weight, levels = volumes.new_zeros(()), volumes.new_zeros(()), []
    for axis in (-3,) if blurs or min(volumes.shape[2:]) < _NARROWEST else closeness:
        within = [factor for dim, factor in closeness.items() if dim != axis]
        parts, seen, found = _across(axis, method, volumes, blurs, known, level)
        share = (seen + _BLIND) * (min(within) / max(within))
        total, weight = total + share * torch.stack([parts.cartoon, parts.texture]), weight + share
        levels.append(image_mean(found).flatten())
    cartoon, texture = total / weight
    steps = parts.iterations.amax()
    return Decomposition.of(cartoon, texture, iterations=steps, noise=torch.stack(levels).mean(0))


def _across(
    axis: int,
    method: Callable[..., Decomposition],
    volumes: Tensor,
    blurs: list[Blur],
    known: Tensor | None,
    level: Tensor | None,
) -> tuple[Decomposition, Tensor, Tensor]:
    """The parts; and for each section whether it shows anything, and its noise level."""
    count, length = len(volumes), volumes.shape[axis]

    def cut(values: Tensor) -> Tensor:
        sides = [length if dim == axis else -1 for dim in (-3, -2, -1)]
        return values.expand(count, -1, *sides).movedim(axis, 1).flatten(0, 1)

    def joined(sections: Tensor) -> Tensor:
        return sections.unflatten(0, (count, length)).movedim(1, axis)

    sections, results = cut(volumes), []
    seen = torch.ones_like(sections[:, :1, :1, :1], dtype=torch.bool)
    if known is not None:
        known = cut(known)
        seen = known.flatten(1).any(1).view_as(seen)
    level = level if level is None else cut(level)
    kernels = [cut(blur.kernel_for(volumes)) for blur in blurs]
    step = max(_BATCH // sections[0].numel(), 1)
    for some in (slice(start, start + step) for start in range(0, len(sections), step)):
        stages: list[Operator] = [
            Blur(kernel[some], boundary=blur.boundary)
            for kernel, blur in zip(kernels, blurs, strict=True)
        ]
        stages += [] if known is None else [Mask(known[some] | ~seen[some])]
        flat = composed(stages)
        results.append(method(sections[some], flat, noise=level if level is None else level[some]))
    cartoon, texture, found, steps = (
        torch.cat([getattr(result, name) for result in results])
        for name in ("cartoon", "texture", "noise", "iterations")
    )
    parts = Decomposition.of(joined(cartoon), joined(texture), iterations=steps.amax())
    return parts, joined(seen).to(volumes), joined(found.view(-1, 1, 1, 1))


def _blurs_within_slices(operator: Operator, volumes: Tensor) -> list[Blur]:
    stages = [stage for stage in stages_of(operator) if not isinstance(stage, Identity)]
    blurs = [stage for stage in stages if isinstance(stage, Blur)]
    plain = is_built_in(operator) and all(isinstance(x, Mask) for x in stages[len(blurs) :])
    if not plain or any(blur.kernel_for(volumes).shape[2] > 1 for blur in blurs):
        raise ValueError(
            "on a volume, a network takes only a blur within the slices, and a mask after it; "
            "rl.decompose takes any operator"
        )
    return blurs
