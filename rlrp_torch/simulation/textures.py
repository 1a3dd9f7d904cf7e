"""Random textures. Each pattern maps warped pixel coordinates to an (H, W) tensor."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from rlrp_torch.simulation.dice import Dice, rotated


def _frequencies(like: Tensor) -> tuple[Tensor, Tensor]:
    return torch.fft.rfftfreq(like.shape[1]), torch.fft.fftfreq(like.shape[0])[:, None]


def _filtered(pattern: Tensor, response: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(pattern) * response, s=pattern.shape)


def _smoothed(pattern: Tensor, sigma: float) -> Tensor:
    radius = torch.hypot(*_frequencies(pattern))
    return _filtered(pattern, torch.exp(-2 * (math.pi * sigma * radius) ** 2))


def _standardised(pattern: Tensor) -> Tensor:
    pattern = pattern - pattern.mean()
    return pattern / pattern.square().mean().sqrt().clamp(min=1e-3)


def _tiled(motif: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Repeat a motif with period one in both coordinates."""
    closed = torch.cat([motif, motif[:1]])
    closed = torch.cat([closed, closed[:, :1]], 1)
    grid = torch.stack([x % 1, y % 1], -1) * 2 - 1
    return grid_sample(closed[None, None], grid[None], align_corners=True)[0, 0]


def _per_cell(column: Tensor, row: Tensor, dice: Dice) -> Tensor:
    """One uniform draw for each cell of a lattice."""
    return dice.rand(61 * 59)[column.long() % 61 * 59 + row.long() % 59]


def _grating(x: Tensor, y: Tensor, dice: Dice) -> Tensor:
    pattern = torch.zeros_like(x)
    for wave in range(dice.choice((1, 1, 1, 2, 2, 3, 4))):
        along = rotated(x, y, dice.angle(0.5))[0] if wave else x
        phase = 2 * math.pi * along / dice.log_uniform(2.3, 20) + dice.angle()
        pattern += dice.uniform(0.3, 1) * phase.sin()
    return pattern


def _weave(x: Tensor, y: Tensor, dice: Dice) -> Tensor:
    period = dice.log_uniform(3, 22)
    x, y = x / period, y / max(period * dice.log_uniform(0.5, 2), 2.5)
    thin, uneven = dice.log_uniform(0.5, 4), dice.uniform(0, 0.6)
    warp = (math.pi * x).sin().abs() ** thin * (1 - uneven * _per_cell(x.floor(), 0 * y, dice))
    weft = (math.pi * y).sin().abs() ** thin * (1 - uneven * _per_cell(0 * x, y.floor(), dice))
    repeat = dice.choice((2, 2, 3, 4))  # plain weave, or a twill
    over = dice.uniform(0, 0.7) * (2 * math.pi * (x.floor() + y) / repeat).sin()
    under = dice.uniform(0, 0.7) * (2 * math.pi * (y.floor() + x) / repeat).sin()
    return torch.maximum(warp * (1 + over), dice.uniform(0.5, 1) * weft * (1 - under))


def _bricks(x: Tensor, y: Tensor, dice: Dice) -> Tensor:
    tall = dice.log_uniform(4, 24)
    wide = tall * dice.uniform(1, 3)
    y = y / tall
    x = x / wide + dice.choice((0.0, 0.5, 0.5, 0.33)) * y.floor()
    to_joint = torch.minimum(wide * (x - x.round()).abs(), tall * (y - y.round()).abs())
    face = 1 - dice.uniform(0, 0.7) * _per_cell(x.floor(), y.floor(), dice)
    return (to_joint - dice.uniform(0, 0.1) * tall).clamp(0, 1) * face


def _motif(x: Tensor, y: Tensor, dice: Dice) -> Tensor:
    period = dice.log_uniform(4, 40)
    side = int(period)
    motif = _standardised(_smoothed(dice.randn(side, side), side * dice.log_uniform(0.04, 0.2)))
    x, y = x / period, y / (period * dice.log_uniform(0.6, 1.5))
    return _tiled(motif, x + dice.choice((0.0, 0.0, 0.5, 0.2)) * y, y)


def _filtered_noise(x: Tensor, y: Tensor, dice: Dice) -> Tensor:
    along, across = rotated(*_frequencies(x), dice.angle(0.4))
    centre = dice.log_uniform(0.035, 0.35)
    if dice.chance(0.5):  # grain, or fibres if stretched
        radius = torch.hypot(along, across * dice.choice((1, 1, 2, 6)))
        distance = (radius / centre + 1e-6).log() / dice.uniform(0.3, 1.0)
    else:  # ripples
        distance = torch.hypot(along.abs() - centre, across) / (centre * dice.uniform(0.1, 0.5))
    return _filtered(dice.randn(*x.shape), torch.exp(-distance.square().clamp(max=30)))


def _cells(x: Tensor, y: Tensor, dice: Dice) -> Tensor:
    """Scales, pebbles, dots and nets: distances to the points of a jittered lattice."""
    period = dice.log_uniform(5, 32)
    x, y = x / period, y / (period * dice.log_uniform(0.6, 1.4))
    steps = torch.arange(-1, 2)
    row = y.floor() + steps.repeat_interleave(3).view(9, 1, 1)
    column = x.floor() + steps.repeat(3).view(9, 1, 1)
    jitter, stagger = dice.choice((0.0, 0.15, 0.4, 0.9)), dice.choice((0.0, 0.5))
    offset_x = jitter * (_per_cell(column, row, dice) - 0.5) + stagger * (row % 2 - 0.5)
    offset_y = jitter * (_per_cell(column, row, dice) - 0.5)
    distances = torch.hypot(column + 0.5 + offset_x - x, row + 0.5 + offset_y - y)
    nearest = distances.amin(0)
    if dice.chance(0.35):
        return nearest
    second = distances.masked_fill(distances == nearest, 2).amin(0)
    return torch.tanh((second - nearest) * period / dice.log_uniform(1.5, 6))


def _heap(x: Tensor, y: Tensor, dice: Dice) -> Tensor:
    """Gravel, leaves and straw: rounded things of one kind that lie on top of each other."""
    stretch = dice.log_uniform(1, 2) if dice.chance(0.55) else dice.log_uniform(3, 12)
    period = dice.log_uniform(5, 22) * stretch**0.3
    spread, rounding = dice.choice((0.3, 3.2, 3.2)), dice.uniform(0, 0.9)
    pattern = torch.zeros_like(x)
    for _ in range(int(4 + 1.5 * stretch)):
        across, down = (side / period for side in rotated(x + dice.uniform(0, 99), y, dice.angle()))
        column, row = across.floor(), down.floor()
        turn, size, shade = (_per_cell(column, row, dice) for _ in range(3))
        across, down, turn = across - column - 0.5, down - row - 0.5, spread * turn
        along = turn.cos() * across + turn.sin() * down
        aside = turn.cos() * down - turn.sin() * across
        reach = torch.hypot(along, stretch * aside) / (0.28 + 0.22 * size)
        cover = ((1 - reach) * 0.4 * period / stretch + 0.5).clamp(0, 1)
        pattern = pattern.lerp((0.3 + shade) * (1 - rounding * reach.clamp(max=1) ** 4), cover)
        pattern = 0.93 * pattern
    return pattern


def _blotches(height: int, width: int, dice: Dice) -> Tensor:
    """Variation at every scale, as in stone, bark and unevenly dyed cloth."""
    slope = dice.uniform(0, 0.7)
    octaves = (
        dice.field(height, width, spacing) / spacing**slope for spacing in (4, 8, 16, 32, 64)
    )
    return _standardised(sum(octaves, torch.zeros(height, width)))


def _photographed(x: Tensor, y: Tensor, dice: Dice, photograph: Tensor) -> Tensor:
    """The fine detail of a photograph, with its contrast evened out so that no outline is left."""
    grey = photograph.float().mean(0)
    zoom = dice.uniform(0.7, 1.3)
    if dice.chance(0.4):
        side = min(dice.integer(8, 32), *grey.shape)
        top, left = (dice.integer(0, length - side) for length in grey.shape)
        crop = _tiled(grey[top : top + side, left : left + side], x / side, y / side)
    else:
        crop = _tiled(grey, zoom * x / grey.shape[1], zoom * y / grey.shape[0])
    detail = _standardised(crop - _smoothed(crop, dice.log_uniform(1.5, 7)))
    return detail / (_smoothed(detail.square(), 4).relu() + 0.02).sqrt()


PATTERNS = (
    _grating,
    _grating,
    _weave,
    _weave,
    _bricks,
    _motif,
    _motif,
    _filtered_noise,
    _cells,
    _heap,
)


def random_texture(
    height: int, width: int, dice: Dice, photographs: Sequence[Tensor] = ()
) -> Tensor:
    """An (H, W) texture of zero mean and unit variance."""
    rows, columns = torch.arange(float(height))[:, None], torch.arange(float(width))
    x, y = rotated(columns + dice.uniform(0, 500), rows + dice.uniform(0, 500), dice.angle(0.5))
    for spacing, strength in (
        (64, dice.choice((0, 0.5, 2, 6))),
        (10, dice.choice((0, 0.2, 0.7))),
    ):
        x = x + strength * dice.field(height, width, spacing)
        y = y + strength * dice.field(height, width, spacing)
    if dice.chance(0.3):  # a close-up
        zoom = dice.uniform(1.3, 2.6)
        x, y = x / zoom, y / zoom
    if photographs and dice.chance(0.15):
        pattern = _photographed(x, y, dice, dice.choice(photographs))
    else:
        pattern = dice.choice(PATTERNS)(x, y, dice)
    pattern = _standardised(pattern)

    # What real materials add: a second pattern, relief, uneven contrast, grain, saturation.
    if dice.chance(0.25):
        pattern = pattern + dice.uniform(0.2, 0.8) * _standardised(
            dice.choice(PATTERNS)(x, y, dice)
        )
    if dice.chance(0.2):
        pattern = _standardised(pattern - dice.uniform(0.4, 1) * pattern.roll((1, 1), (0, 1)))
    if dice.chance(0.6):
        unevenness = dice.field(height, width, dice.log_uniform(5, 60))
        pattern = pattern * (dice.uniform(0.05, 0.35) * unevenness).exp()
    if dice.chance(0.7):
        grain = _standardised(_smoothed(dice.randn(height, width), dice.log_uniform(0.5, 2)))
        pattern = pattern + dice.uniform(0.05, 0.55) * grain
    if dice.chance(0.6):
        pattern = pattern + dice.log_uniform(0.06, 0.6) * _blotches(height, width, dice)
    if dice.chance(0.55):
        pattern = torch.tanh(dice.log_uniform(0.4, 3) * (pattern + dice.uniform(-1, 1)))
    if dice.chance(0.3):  # the lens
        pattern = _smoothed(pattern, dice.uniform(0.3, 0.7))
    return dice.choice((-1, 1)) * _standardised(pattern).clamp(-4, 4)
