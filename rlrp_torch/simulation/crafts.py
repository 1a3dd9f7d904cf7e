"""What craftwork adds to a drawing: borders of parallel lines, tiles, stitches and cloth."""

import math

import torch
from torch import Tensor

from rlrp_torch.simulation.dice import Dice, rotated
from rlrp_torch.simulation.textures import random_texture


def bordered(canvas: Tensor, dice: Dice) -> Tensor:
    """A square RGB canvas with a few parallel lines on it: straight, in a ring or around a corner.

    They are as fine as a texture of stripes, but so few and so strong that they are structure.
    """
    side = canvas.shape[-1]
    steps = torch.arange(side) - dice.uniform(0, side)
    x, y = rotated(steps, steps[:, None] - dice.uniform(-side / 3, side / 3), dice.angle(0.6))
    x, y = x + dice.uniform(0, 1.5) * dice.field(side, side, 40), y.expand(side, side)
    distance = dice.choice((x, torch.hypot(x, y), torch.maximum(x.abs(), y.abs())))
    width, start = dice.log_uniform(2.5, 9), dice.uniform(0, side / 3)
    inks = [dice.rand(3, 1, 1) * dice.choice((0.3, 0.3, 0.8, 1)) for _ in range(4)]
    even = dice.chance(0.6)
    for _ in range(dice.integer(2, 5)):
        line, gap = (width if even else width * dice.uniform(0.6, 1.6) for _ in range(2))
        cover = (line / 2 + 0.5 - (distance - start - line / 2).abs()).clamp(0, 1)
        canvas = canvas.lerp(dice.choice(inks), cover)
        start += line + gap
    return canvas


def tessellated(canvas: Tensor, dice: Dice) -> tuple[Tensor, Tensor]:
    """A square canvas laid in tiles or stitches of one colour each, and its cartoon."""
    side, stitched = canvas.shape[-1], dice.chance(0.35)
    size = dice.integer(3, 7) if stitched else dice.log_uniform(3.5, 10)
    count = int(side / size) + 3
    rows = (torch.arange(count) - 0.5) * size - 0.5
    centres = torch.cartesian_prod(rows, rows)
    if not stitched:
        centres = centres + size * dice.uniform(0.03, 0.28) * dice.randn(*centres.shape)
    pixels = torch.cartesian_prod(*2 * [torch.arange(side, dtype=centres.dtype)])
    # The two nearest centres are among the nine around a pixel's place in the grid.
    around = (pixels / size).long()[:, None] + torch.cartesian_prod(*2 * [torch.arange(3)])
    around = around[..., 0] * count + around[..., 1]
    distances, nearest = (pixels[:, None] - centres[around]).norm(dim=-1).topk(2, largest=False)
    tile = around.gather(1, nearest)[:, 0]
    down, across = centres.round().long().clamp(0, side - 1).T
    colours = canvas[:, down, across][:, tile]
    if stitched:
        y, x = ((pixels - centres[tile]) / size).abs().T
        joint = 1 - (-((x - y) * dice.uniform(2.5, 6)).square()).exp()
    else:
        joint = (1 - distances.diff()[:, 0] / dice.uniform(0.8, 2.2)).clamp(0, 1)
    joint = joint * dice.uniform(0.25, 0.85)
    grout = dice.uniform(0.05, 0.75) if dice.chance(0.6) else dice.uniform(0, 0.5) * colours
    shades = dice.randn(len(centres)) + dice.uniform(0, 0.3) * dice.randn(len(canvas), len(centres))
    tiles = colours * (1 + dice.uniform(0.01, 0.12) * shades[:, tile])
    image, cartoon = (x + j * (grout - x) for x, j in ((tiles, joint), (colours, joint.mean())))
    return image.view_as(canvas), cartoon.view_as(canvas)


def clothed(canvas: Tensor, dice: Dice) -> tuple[Tensor, Tensor]:
    """A square canvas under pieces and ribbons of boldly patterned cloth, and its cartoon.

    What lies between the pieces stays as it is, however faint, like a face in a headscarf.
    """
    side = canvas.shape[-1]
    image = cartoon = canvas
    for _ in range(dice.integer(1, 2)):
        spacing = dice.uniform(35, 90)
        depth = spacing / 2 * dice.field(side, side, spacing)  # Roughly in pixels from the hem.
        depth = dice.uniform(3, 12) - depth.abs() if dice.chance(0.4) else depth
        cover = (0.5 + dice.uniform(0.3, 1) * depth).clamp(0, 1)
        dye = canvas.mean((1, 2), keepdim=True).lerp(dice.rand(1, 1, 1), dice.uniform(0, 0.6))
        folds = (dice.uniform(0, 0.25) * dice.field(side, side, dice.uniform(14, 40))).exp()
        plain = (canvas.lerp(dye, dice.uniform(0.2, 1)) * folds).clamp(0, 1)
        pattern = _stripes(side, dice) if dice.chance(0.6) else random_texture(side, side, dice)
        room = torch.minimum(plain, 1.1 - plain)
        cloth = plain + dice.uniform(0.12, 0.6) * room * pattern
        image, cartoon = image.lerp(cloth, cover), cartoon.lerp(plain, cover)
    return image, cartoon


def _stripes(side: int, dice: Dice) -> Tensor:
    """Fine stripes of unit variance, which bend and crowd as the cloth drapes."""
    steps = torch.arange(float(side))
    across = rotated(steps, steps[:, None], dice.angle())[0]
    across = across + dice.uniform(1, 8) * dice.field(side, side, dice.uniform(40, 80))
    return math.sqrt(2) * (2 * math.pi * across / dice.log_uniform(2.8, 8)).sin()
