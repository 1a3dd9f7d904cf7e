"""Random masks that look drawn: thin strokes, as of scratches or overlaid text."""

import math

import torch
from torch import Tensor

_PIXELS_A_STROKE = 600
_LONGEST = 48
_THICKEST = 4


def scratch_mask(size: tuple[int, int], *, generator: torch.Generator) -> Tensor:
    """A bool (H, W) mask, true where known, whose strokes hide about an eighth of any size."""
    height, width = size
    strokes = max(height * width // _PIXELS_A_STROKE, 1)
    row, column, turn, length, thickness = torch.rand(5, strokes, 1, 1, generator=generator)
    along = torch.linspace(-0.5, 0.5, 2 * _LONGEST)[:, None] * _LONGEST * (0.25 + 0.75 * length)
    across = torch.linspace(-0.5, 0.5, 2 * _THICKEST) * (_THICKEST - 1) * thickness
    cos, sin = torch.cos(math.pi * turn), torch.sin(math.pi * turn)
    rows = (row * height + along * sin + across * cos).floor().long()
    columns = (column * width + along * cos - across * sin).floor().long()
    known = torch.ones(size, dtype=torch.bool)
    known[rows % height, columns % width] = False
    return known
