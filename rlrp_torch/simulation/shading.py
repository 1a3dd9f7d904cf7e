"""Soft light and shadow, which photographs have in faces and folds and drawings lack."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from rlrp_torch.operators.neighbourhoods import local_mean, local_median
from rlrp_torch.simulation.dice import Dice, rotated

_MOST_DETAIL = 0.13


def random_shading(height: int, width: int, dice: Dice, photographs: Sequence[Tensor]) -> Tensor:
    """An (H, W) pattern of zero mean, with no detail finer than a few pixels."""
    shading = None
    if photographs and dice.chance(0.85):
        shading = _enlarged(dice.choice(photographs), height, width, dice)
    if shading is None:
        shading = _smudges(height, width, dice)
    return shading - shading.mean()


def _enlarged(photograph: Tensor, height: int, width: int, dice: Dice) -> Tensor | None:
    """A part of a photograph at two to four times the size, unless it is textured itself."""
    zoom = dice.uniform(2, 4)
    part = photograph.float().mean(0)[: int(height / zoom) + 1, : int(width / zoom) + 1]
    if (part - local_mean(part)).abs().mean() > _MOST_DETAIL * part.std(correction=0):
        return None
    smooth = local_median(local_median(part))
    return interpolate(smooth[None, None], (height, width), mode="bicubic")[0, 0]


def _smudges(height: int, width: int, dice: Dice) -> Tensor:
    rows, columns = torch.arange(float(height))[:, None], torch.arange(float(width))
    shading = 0.06 * dice.field(height, width, 48)
    for _ in range(1 + int(dice.log_uniform(4, 20) * height * width / 128**2)):
        x, y = rotated(
            columns - dice.uniform(0, width), rows - dice.uniform(0, height), dice.angle()
        )
        long = dice.log_uniform(4, 30)
        short = max(long / dice.log_uniform(1, 5), 2)
        distance = torch.hypot(x / long, (y + dice.uniform(-0.3, 0.3) * x.square() / long) / short)
        shading += dice.uniform(-0.5, 0.35) * torch.exp(-distance.square().clamp(max=30))
    return shading
