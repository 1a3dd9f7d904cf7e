"""Scenes that are brighter than white in places, as they are before a sensor clips them."""

import math

import torch
from torch import Tensor

from rlrp_torch.simulation.dice import Dice


def with_highlights(picture: Tensor, dice: Dice) -> Tensor:
    """A (C, H, W) picture in [0, 1], overexposed, or dimmed and given lamps or stars."""
    channels, height, width = picture.shape
    rows, columns = torch.arange(height)[:, None], torch.arange(width)
    match dice.choice(("overexposed", "overexposed", "lamps", "lamps", "stars")):
        case "overexposed":
            white = picture.flatten().quantile(dice.uniform(0.55, 0.98)).clamp_min(0.1)
            return (picture / white) ** dice.uniform(1, 2)
        case "lamps":
            scene = dice.uniform(0.15, 1) * picture
            for _ in range(dice.integer(1, 5)):
                down, across = rows - dice.uniform(0, height), columns - dice.uniform(0, width)
                lit = torch.hypot(down, dice.log_uniform(0.5, 2) * across) < dice.log_uniform(1, 10)
                colour = 1 - dice.uniform(0, 0.6) * dice.rand(channels, 1, 1)
                scene = torch.where(lit, (1 + dice.log_uniform(0.1, 20)) * colour, scene)
            return scene
        case _:
            ground = dice.log_uniform(0.02, 0.4) * picture + dice.log_uniform(0.01, 0.1)
            stars = dice.rand(height, width) < dice.log_uniform(5e-4, 1e-2)
            return ground + stars * (math.log(100) * dice.rand(height, width)).exp() / 8
