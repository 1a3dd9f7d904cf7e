"""The masks and blurs of the `random` recipe."""

import torch
from torch import Tensor

from rlrp_torch.operators.kernels import named_kernel
from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.scratches import scratch_mask

#: The shares of batches that get a mask and a blur.
MASKED, BLURRED = 0.15, 0.12
_BLURS = (
    "gaussian:0.5..2.5",
    "gaussian:0.5..2.5",
    "mean:2..7",
    "disk:1..4",
    "motion:3..21:0..180",
    "shake:7..21",
)


def random_kernel(dice: Dice) -> Tensor:
    return named_kernel(dice.choice(_BLURS), generator=dice.generator)


def random_mask(size: tuple[int, int], dice: Dice) -> Tensor:
    """A bool (H, W) mask, true where known: scattered, a lattice, lines, holes or scratches."""
    height, width = size
    match dice.choice(("scattered", "lattice") * 4 + ("lines", "holes", "scratches")):
        case "scattered":
            known = dice.rand(height, width) < dice.uniform(0.15, 0.95)
        case "lattice":
            tall, wide = dice.choice(((2, 2), (2, 2), (2, 2), (1, 2), (2, 1), (3, 3), (4, 4)))
            order = dice.rand(tall * wide).argsort().view(tall, wide)
            tile = order < max(round(dice.log_uniform(0.15, 0.7) * tall * wide), 1)
            known = tile[torch.arange(height)[:, None] % tall, torch.arange(width) % wide]
        case "lines":
            lines = dice.rand(*dice.choice(((height, 1), (1, width))))
            known = (lines < dice.uniform(0.5, 0.95)).expand(size).clone()
        case "holes":
            known = dice.field(height, width, dice.log_uniform(5, 40)) < dice.uniform(0.3, 1.5)
        case _:
            known = scratch_mask(size, generator=dice.generator)
    return known if known.any() else ~known
