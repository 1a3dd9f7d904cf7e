"""What makes noise less than white: a level that varies, a coarser grain, channels in step."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from rlrp_torch._support.amounts import draw
from rlrp_torch._support.tensors import tiny

Source = Callable[[Tensor], Tensor]
"""Draws the noise for an image (1, C, H, W), without adding it."""


def level_map(size: tuple[int, int], ratio: float, generator: torch.Generator) -> Tensor:
    """Smooth (H, W) factors around 1, a ramp or a field, the largest `ratio` times the least."""
    if draw((0, 1), generator) < 0.5:
        angle = draw((0, 2 * math.pi), generator)
        rows, columns = torch.arange(size[0])[:, None], torch.arange(size[1])
        field = math.sin(angle) * rows + math.cos(angle) * columns
    else:
        side = int(draw((3, 6), generator))
        knots = torch.randn(1, 1, side, side, generator=generator)
        field = interpolate(knots, size, mode="bicubic", align_corners=True)[0, 0]
    low, high = field.aminmax()
    return ratio ** ((field - (low + high) / 2) / (high - low).clamp_min(tiny(field)))


def shared_noise(source: Source, share: float, image: Tensor) -> Tensor:
    """Noise with this share of its variance common to the channels."""
    if share == 0 or image.shape[1] == 1:
        return source(image)
    common = source(image.mean(1, keepdim=True))
    return math.sqrt(1 - share) * source(image) + math.sqrt(share) * common


def resized_noise(source: Source, factor: float, image: Tensor) -> Tensor:
    """Noise drawn at 1 / `factor` of the size, and enlarged with its deviation kept."""
    if factor == 1:
        return source(image)
    size = image.shape[-2:]
    small = source(interpolate(image, [math.ceil(side / factor) for side in size], mode="area"))
    large = interpolate(small, size, mode="bicubic")
    before, after = (
        noise.double().square().mean().sqrt().item() for noise in (small.cpu(), large.cpu())
    )
    return large * (before / after if after else 1.0)
