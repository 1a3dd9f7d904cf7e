"""Regular patterns over a picture: interference, canvas and paper, and halftone screens."""

import math
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.simulation.dice import Dice, rotated
from rlrp_torch.simulation.jpeg import through_jpeg
from rlrp_torch.simulation.scenes import Scene

# A screen is printed this many times as finely as it is scanned.
_PRINT_SCALE = 3
# The lowest harmonics of a lattice, in units of its two axes.
_HARMONICS = ((1, 1), (1, -1), (2, 0), (0, 2), (2, 1), (1, 2), (2, -1), (-1, 2), (3, 0), (0, 3))


def under_pattern(picture: Tensor, dice: Dice) -> Scene:
    """A square (C, H, W) picture in [0, 1] is the cartoon, and a random pattern the texture."""
    if dice.chance(0.25):
        image, picture = _screened(picture, dice)
    else:
        image = picture + _overlay(picture, dice)
    if dice.chance(0.2):  # Each tint of a print has its own screen, or none.
        other = picture + _overlay(picture, dice) if dice.chance(0.6) else picture
        image = other.lerp(image, _tinted(picture, dice))
    if dice.chance(0.15):  # What JPEG makes of a pattern is no part of the picture either.
        image = through_jpeg(image, dice.integer(65, 95))
    image = image.clamp(0, 1) if dice.chance(0.4) else image
    return Scene(image, picture, image - picture)


def under_stripes(picture: Tensor, dice: Dice) -> Scene:
    """As a thermal camera sees it: often faint, under the offsets of its columns and its pixels."""
    side, strength = picture.shape[-1], dice.log_uniform(0.02, 0.2)
    picture = picture.lerp(picture.mean(), dice.uniform(0, 0.7))
    offsets = sensor_stripes(side, dice) + dice.log_uniform(0.02, 0.5) * dice.randn(side, side)
    return Scene(picture + strength * offsets, picture, strength * offsets.expand_as(picture))


def sensor_stripes(side: int, dice: Dice) -> Tensor:
    """Offsets of columns or rows: all or a few, steady or drifting, or by amplifier in turn."""
    offsets = dice.randn(side) * (dice.rand(side) < dice.choice((1, 1, 0.15)))
    if dice.chance(0.3):
        knots = dice.randn(1, 1, side // dice.integer(30, 90) + 2, side)
        offsets = interpolate(knots, (side, side), mode="bicubic")[0, 0]
    if dice.chance(0.3):
        amplifiers = dice.randn(dice.choice((2, 3, 4, 4, 8)))
        offsets = offsets / 2 + amplifiers[torch.arange(side) % len(amplifiers)]
    return (offsets - offsets.mean()).expand(side, side).rot90(dice.integer(0, 1))


def _overlay(picture: Tensor, dice: Dice) -> Tensor:
    """What interference or a lattice adds to the picture."""
    side, woven = picture.shape[-1], dice.chance(0.55)
    pattern = _lattice(side, dice) if woven else _interference(side, dice)
    strength = dice.uniform(0.035, 0.09) if dice.chance(0.55) else dice.log_uniform(0.008, 0.16)
    pattern = strength * pattern / pattern.square().mean().sqrt().clamp_min(0.1)
    if dice.chance(0.3):
        pattern = pattern * (dice.uniform(0.1, 0.5) * dice.field(side, side, 60)).exp()
    if len(picture) > 1 and dice.chance(0.35):
        pattern = pattern * (dice.uniform(0, 1) + dice.uniform(0.2, 0.8) * dice.randn(3, 1, 1))
    if dice.chance(0.7 if woven else 0.25):  # It changes how much light returns.
        pattern = 2 * pattern * picture
    return pattern


def _tinted(picture: Tensor, dice: Dice) -> Tensor:
    """One where the picture has some of its colours, and zero where it has the others."""
    hue = (dice.randn(len(picture), 1, 1) * gaussian_mean(picture[None], 1.5)[0]).sum(0)
    return (1 + 4 * (hue - hue.mean()) / (hue.std() + 1e-3)).clamp(0, 1)


def _phases(side: int, period: float, bend: float, dice: Dice) -> tuple[Tensor, Tensor]:
    """Two phases at right angles, at any angle, and displaced by about `bend` pixels."""
    x, y = torch.arange(float(side)), torch.arange(float(side))[:, None]
    if bend:
        spacing = dice.uniform(0.6, 1.6) * side
        x, y = (axis + bend * dice.field(side, side, spacing) for axis in (x, y))
    x, y = rotated(x, y, dice.angle(0.2))
    return 2 * math.pi * x / period + dice.angle(), 2 * math.pi * y / period + dice.angle()


def _interference(side: int, dice: Dice) -> Tensor:
    pattern, bend = torch.zeros(side, side), dice.choice((0, 0, 0, 0.5, dice.uniform(1, 8)))
    for _ in range(dice.choice((1, 1, 2, 2, 2, 3, 4))):
        period = dice.uniform(2.2, 13) if dice.chance(0.75) else dice.log_uniform(2, 24)
        phase = _phases(side, period, bend, dice)[0]
        wave = phase.cos() + dice.choice((0, 0, 0, 0.4)) * (2 * phase + dice.angle()).cos()
        pattern += dice.uniform(0.5, 1) * wave
    return pattern


def _lattice(side: int, dice: Dice) -> Tensor:
    """Canvas or embossed paper: square, oblong or hexagonal, and never quite straight."""
    period = dice.uniform(3.5, 11) if dice.chance(0.7) else dice.log_uniform(2.5, 18)
    a, b = _phases(side, period, dice.choice((0, 0.4, 0.8, 1.2, 2)), dice)
    hexagonal = dice.chance(0.2)
    if hexagonal:
        b = (a + math.sqrt(3) * b) / 2
    elif dice.chance(0.3):
        b = dice.log_uniform(0.6, 1.4) * b + dice.uniform(-0.15, 0.15) * a
    if dice.chance(0.3):  # Threads are unevenly spaced.
        run = dice.uniform(1.5, 4) * period
        a, b = (x + dice.uniform(0.1, 0.6) * dice.field(side, side, run) for x in (a, b))
    pattern = a.cos() + dice.choice((1, 1, dice.uniform(0.2, 1))) * b.cos()
    pattern = pattern + hexagonal * (a - b).cos()
    richness = dice.uniform(0, 1.1)
    for m, n in _HARMONICS[: dice.choice((2, 2, 4, 10))]:
        weight = richness * dice.uniform(0.3, 1.5) / (m * m + n * n)
        pattern = pattern + weight * (m * a + n * b + dice.angle()).cos()
    if dice.chance(0.3):  # And unevenly thick.
        pattern = pattern * (1 + dice.uniform(0.05, 0.4) * dice.field(side, side, 1.5 * period))
    return pattern


def _screened(picture: Tensor, dice: Dice) -> tuple[Tensor, Tensor]:
    """A scan of the picture as printed in dots or lines, and the tones that those stand for."""
    side, lines = _PRINT_SCALE * picture.shape[-1], dice.chance(0.1)
    period = _PRINT_SCALE * (
        dice.uniform(3, 5.5) if dice.chance(0.65) else dice.log_uniform(2.4, 9)
    )
    # On cheap paper the dots stray, and vary in size.
    wear, screens = dice.uniform(0.2, 1) if dice.chance(0.5) else 0, []
    for _ in range(len(picture) if dice.chance(0.7) else 1):  # Each ink has its own angle.
        a, b = _phases(side, period, 0, dice)
        a, b = (x + 0.6 * wear * dice.field(side, side, 1.5 * period) for x in (a, b))
        screens.append(a.cos() if lines else a.cos() + b.cos())
    tones, pixels = picture.clamp(0, 1), picture.shape[-1]
    spread = dice.field(pixels, pixels, dice.uniform(0.4, 1) * period / _PRINT_SCALE)
    inked = (tones + 0.4 * wear * tones * (1 - tones) * spread).clamp(0, 1)
    thresholds = -(math.pi * inked).cos() if lines else _dot_sizes()[(255 * inked).round().long()]
    thresholds = interpolate(thresholds[None], side, mode="bilinear")
    printed = (thresholds > torch.stack(screens)).float()
    scan = avg_pool2d(gaussian_mean(printed, dice.choice((0.8, 1.2, 1.2, 1.6, 2.4))), _PRINT_SCALE)[
        0
    ]
    ink, paper = (dice.uniform(0, 0.25), dice.uniform(0.75, 1)) if dice.chance(0.6) else (0, 1)
    return ink + (paper - ink) * scan, ink + (paper - ink) * tones


@cache
def _dot_sizes() -> Tensor:
    """For each of 256 tones, the threshold under which that share of a dot screen lies."""
    wave = torch.linspace(0, math.pi, 200, dtype=torch.float32).cos()
    return (wave[:, None] + wave).flatten().quantile(torch.linspace(0, 1, 256, dtype=torch.float32))
