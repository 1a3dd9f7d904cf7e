"""Random piecewise-smooth drawings, from a few blobs to busy pictures with thin outlines.

A shape is its signed distance in pixels, negative inside, which gives antialiased edges and
outlines of any width. Each fits within `radius` of the origin.
"""

import math

import torch
from torch import Tensor

from rlrp_torch.simulation.dice import Dice, rotated

REGIONS = 3
"""The shapes of a drawing fall into this many groups, each of which can carry its own texture."""


def _blob(x: Tensor, y: Tensor, radius: float, dice: Dice) -> Tensor:
    stretch = dice.log_uniform(1, 3) if dice.chance(0.7) else 1.0
    lobes = torch.sin(dice.integer(2, 7) * torch.atan2(y, x) + dice.angle())
    depth = dice.choice((0.0, 0.0, 0.08, 0.2))
    outline = radius * (1 + depth * lobes) / (1 + depth)
    return (torch.hypot(x, stretch * y) - outline) / math.sqrt(stretch)


def _box(x: Tensor, y: Tensor, radius: float, dice: Dice) -> Tensor:
    long = 0.7 * radius
    short = max(long / dice.log_uniform(1, 8), 1.0)
    corner = short * dice.choice((0.0, 0.0, 0.3, 1.0))
    x, y = x.abs() - long + corner, y.abs() - short + corner
    return torch.hypot(x.relu(), y.relu()) + torch.maximum(x, y).clamp(max=0) - corner


def _polygon(x: Tensor, y: Tensor, radius: float, dice: Dice) -> Tensor:
    sides = dice.integer(3, 6)
    normals = (torch.arange(sides) + 0.25 * dice.rand(sides)).view(-1, 1, 1) * 2 * math.pi / sides
    return (normals.cos() * x + normals.sin() * y).amax(0) - 0.35 * radius


def _stroke(x: Tensor, y: Tensor, radius: float, dice: Dice) -> Tensor:
    bend = dice.choice((0.0, 0.15, 0.4)) * radius
    phase = x * dice.uniform(1, 3) / radius + dice.angle()
    across = (y - bend * phase.sin()).abs() - dice.log_uniform(0.6, 2.5)
    return torch.maximum(across, x.abs() - 0.9 * radius)


def random_colour(channels: int, dice: Dice) -> Tensor:
    tint = dice.uniform(0, 0.7) * (dice.rand(channels, 1, 1) - 0.5) * (channels > 1)
    return (dice.uniform(0, 1) + tint).clamp(0, 1)


def random_cartoon(height: int, width: int, channels: int, dice: Dice) -> tuple[Tensor, Tensor]:
    """A (C, H, W) drawing in [0, 1], and its (REGIONS, H, W) soft regions, which sum to one."""
    shading = dice.choice((0.0, 0.0, 0.03, 0.1))
    canvas = random_colour(channels, dice) + shading * dice.field(height, width, 128)
    regions = torch.zeros(REGIONS, height, width)
    regions[0] = 1
    rows, columns = torch.arange(float(height)), torch.arange(float(width))
    softness = dice.choice((0.05, 1.0, 1.0, 1.3, 1.6, 2.5, 4.5))
    outlined, upright = dice.choice((0.0, 0.0, 0.3, 0.9)), dice.choice((0.1, 0.5, 0.9))
    ink = random_colour(channels, dice) * dice.choice((0.1, 0.3, 1.0))
    count = 2 + int(dice.log_uniform(1, 45) * height * width / 128**2)
    largest = min(max(height, width, 8), 2 * math.sqrt(height * width / math.sqrt(count)) + 8)

    # Large shapes first, so that details lie on top of them.
    for radius in sorted((dice.log_uniform(4, largest) for _ in range(count)), reverse=True):
        row, column, reach = dice.uniform(0, height), dice.uniform(0, width), radius + 6
        box = (
            slice(None),
            slice(max(int(row - reach), 0), int(row + reach)),
            slice(max(int(column - reach), 0), int(column + reach)),
        )
        x, y = rotated(columns[box[2]] - column, rows[box[1], None] - row, dice.angle(upright))
        shape = dice.choice((_blob, _blob, _box, _box, _polygon, _stroke))
        distance = shape(x, y, radius, dice)
        cover = (0.5 - distance / softness).clamp(0, 1)
        paint = random_colour(channels, dice) + shading * dice.uniform(-2, 2) * x / radius
        has_outline = dice.chance(outlined)
        if has_outline and shape is _stroke:
            paint = ink
        opacity = dice.uniform(0.1, 0.5) if dice.chance(0.3) else 1.0
        canvas[box] = canvas[box].lerp(paint, opacity * cover)
        if has_outline and shape is not _stroke:
            line = (dice.log_uniform(0.6, 2) - distance.abs()) / softness
            canvas[box] = canvas[box].lerp(ink, (0.5 + line).clamp(0, 1))
        if radius > 16:
            regions[box] *= 1 - cover
            regions[dice.integer(0, REGIONS - 1), box[1], box[2]] += cover
    return canvas.clamp(0, 1), regions
