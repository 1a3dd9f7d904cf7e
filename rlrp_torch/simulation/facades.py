"""Built structure: motifs with sharp edges that repeat on planes, seen in perspective."""

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from rlrp_torch.simulation.blends import random_square
from rlrp_torch.simulation.dice import Dice, rotated

_SUPERSAMPLING, _MOTIF_SIDE = 2, 32
# The brightnesses of a wall's cells repeat after so many.
_CELLS = 32


def with_facades(picture: Tensor, dice: Dice) -> Tensor:
    """A square RGB picture, partly or wholly hidden by walls of windows, slats or tiles."""
    side = picture.shape[-1]
    steps = (torch.arange(_SUPERSAMPLING * side) + 0.5) / _SUPERSAMPLING - side / 2
    layers = torch.zeros(4, len(steps), len(steps))
    for _ in range(dice.choice((1, 2, 2, 3))):
        x, y = rotated(steps, steps[:, None], dice.angle(0.35))
        depth = 1 + dice.uniform(-0.4, 0.4) * x / side + dice.uniform(-0.4, 0.4) * y / side
        x, y = x / depth, (y + dice.choice((0, dice.uniform(-0.7, 0.7))) * x) / depth
        wall = torch.cat([_wall(x, y, picture, dice), torch.ones_like(layers[:1])])
        inside = dice.choice((x, -x, y, -y)) > dice.uniform(-0.6, 0.2) * side
        layers = torch.where(inside, wall, layers)
    layers = interpolate(layers[None], side, mode="bicubic", antialias=True)[0]
    # A trace of the picture stands for reflections and dirt.
    walls = layers[:3].lerp(picture * layers[3:], dice.log_uniform(0.03, 0.5))
    return (walls + (1 - layers[3:]) * picture).clamp(0, 1)


def _wall(x: Tensor, y: Tensor, picture: Tensor, dice: Dice) -> Tensor:
    """Its colours at these places. The cells differ a little in brightness."""
    width = dice.log_uniform(3, 36)
    height = width * dice.log_uniform(1, 3) if dice.chance(0.65) else 1e3
    cells = torch.stack([x / width + dice.uniform(0, 1), y / height + dice.uniform(0.2, 0.8)], -1)
    if dice.chance(0.2):  # Laid as bricks are.
        cells[..., 0] += cells[..., 1].floor() / 2
    places = 2 * (cells % 1) - 1
    wall = grid_sample(_motif(picture, dice)[None], places[None], "bilinear", "border", False)[0]
    across, down = (cells.floor().long() % _CELLS).unbind(-1)
    brightness = 1 + dice.log_uniform(0.01, 0.2) * dice.randn(_CELLS, _CELLS)
    return wall * brightness[down, across]


def _motif(picture: Tensor, dice: Dice) -> Tensor:
    """A piece of the picture or one of its colours, crossed by bars."""
    piece = random_square(picture, dice.choice((1, 1, 8, 24)), dice)
    motif = interpolate(piece[None], _MOTIF_SIDE, mode="bilinear")[0]
    for bar in range(dice.integer(2, 5)):
        thickness = int(dice.log_uniform(2, _MOTIF_SIDE / 2))
        start = dice.integer(0, _MOTIF_SIDE - thickness)
        colour = dice.uniform(0, 1) + 0.06 * dice.randn(3, 1, 1)
        motif.narrow(2 - bar % 2, start, thickness).lerp_(colour, dice.uniform(0.4, 1))
    return motif
