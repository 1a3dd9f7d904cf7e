"""Cartoons that are no clip art: pages of text, and the calm parts of photographs.

Most are drawings for `blended_scene`: red, green and blue times the opacity, and then the opacity.
"""

import torch
from torch import Tensor

from rlrp_torch.operators.neighbourhoods import gaussian_mean, local_median
from rlrp_torch.simulation.blends import Supply, random_square, random_view
from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.lettering import random_ink

_CANDIDATES = 4


def lettered(side: int, dice: Dice, drawing: Supply) -> Tensor:
    """Text and thin lines, alone or over a drawing."""
    stroke = dice.choice((0, dice.uniform(0, 0.05)))
    ink = random_ink(side, side, dice, sparse=0.12, smallest=10, stroke=stroke)[None]
    if dice.chance(0.3):
        ink = (dice.uniform(1, 2) * gaussian_mean(ink[None], dice.uniform(0.4, 0.8))[0]).clamp(0, 1)
    shade = dice.choice((0.0, 0.0, 0.0, 1.0, dice.uniform(0, 1)))
    colour = shade + dice.choice((0, 0.2, 0.6)) * (dice.rand(3, 1, 1) - shade)
    under = torch.zeros(4, side, side)
    if dice.chance(0.4):
        under = random_view(drawing(), side, 1, dice, upright=1, beyond="zeros").clamp(0, 1)
    return under.lerp(torch.cat([colour, torch.ones(1, 1, 1)]), ink)


def printed_page(side: int, dice: Dice, drawing: Supply) -> Tensor:
    """The same on paper of a contrasting colour, as a whole RGB picture."""
    layer = lettered(side, dice, drawing)
    dark = layer[:3].sum() < 1.5 * layer[3].sum()
    paper = dice.uniform(0.45, 0.8) + dice.uniform(0, 0.3) * dice.rand(3, 1, 1)
    page = layer[:3] + (1 - layer[3:]) * (paper if dark else 1 - paper).clamp(0, 1)
    return page.lerp(page.mean(), dice.uniform(0, 0.3))


def photographed(side: int, dice: Dice, photograph: Supply) -> Tensor:
    """The most piecewise smooth of a few views, such as a face, with its finest grain removed."""
    zoom = dice.uniform(1, 2)
    views = [random_square(photograph(), round(side / zoom), dice) for _ in range(_CANDIDATES)]
    view = local_median(min(views, key=_busyness)).expand(3, -1, -1)
    view = random_view(view, side, zoom, dice, upright=1, beyond="reflection").clamp(0, 1)
    return torch.cat([view, torch.ones(1, side, side)])


def _busyness(view: Tensor) -> float:
    """The typical step between pixels over the contrast. Outlines are few, and hardly count."""
    grey = view.mean(0)
    steps = grey.diff(dim=0)[:, 1:].abs() + grey.diff(dim=1)[1:].abs()
    return float((steps.sqrt().mean().square() + 0.004) / (grey.std() + 0.03))
