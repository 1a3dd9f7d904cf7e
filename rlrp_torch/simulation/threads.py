"""Stitches, nets and twill whose glints are as fine as a pixel, and so pass for outliers."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from rlrp_torch.simulation.dice import Dice, rotated

_OVERSAMPLING = 2


def random_threads(side: int, dice: Dice) -> Tensor:
    """A square (1, H, W) lattice that is slightly bent and whose cells catch the light unevenly."""
    length = _OVERSAMPLING * side
    steps = torch.arange(length) / _OVERSAMPLING
    x, y = rotated(steps, steps[:, None], dice.angle(0.75) + dice.uniform(-0.04, 0.04))
    bend, wobble = dice.uniform(0, 1.5), dice.uniform(0, 0.35)
    x, y = (
        along
        + bend * dice.field(length, length, dice.uniform(50, 200))
        + wobble * dice.field(length, length, dice.uniform(6, 20))
        for along in (x, y)
    )
    wide = dice.log_uniform(2.5, 16)
    tall = max(wide * dice.log_uniform(0.5, 2), 2.5)
    row = (y / tall).floor()
    across = x / wide + row * dice.choice((0, 0.5, 0.5, 0.25, 1 / 3))
    column = across.floor()
    x, y = wide * (across - column - 0.5), y - tall * (row + 0.5)
    thickness = dice.uniform(0.3, 0.9)

    def stroke(x: Tensor, y: Tensor, reach: float) -> Tensor:
        distance = (x.abs() - reach).relu().square() + y.square()
        return (-distance / (2 * thickness**2)).clamp_min(-30).exp()

    match dice.choice(("stitches", "stitches", "net", "net", "twill")):
        case "stitches":
            picture = stroke(*rotated(x, y, dice.angle(0.7)), dice.uniform(0, 0.4) * wide)
        case "net":
            slant = dice.uniform(0, 0.5) * dice.chance(0.5) * tall / wide
            picture = stroke(x, y - slant * (x.abs() - wide / 4), dice.uniform(0.2, 0.5) * wide)
            picture = picture.maximum(dice.uniform(0.1, 1) * stroke(y, x, tall))
        case _:
            turn = 1 - 2 * (column // dice.integer(1, 5) % 2)
            picture = (2 * math.pi * (x / wide + turn * y / tall)).cos().relu()
    cells = (dice.uniform(0.05, 0.5) * dice.randn(64, 64)).exp()
    picture = (picture * cells[row.long() % 64, column.long() % 64])[None, None]
    if dice.chance(0.5):
        return avg_pool2d(picture, _OVERSAMPLING)[0]
    return interpolate(picture, side, mode="bicubic", antialias=True)[0]
