"""Synthetic scenes whose cartoon and texture are known."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rlrp_torch.simulation.cartoons import random_cartoon
from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.shading import random_shading
from rlrp_torch.simulation.textures import random_texture

# Under a texture stronger than this the cartoon is faint, as in a close-up of a material.
_DOMINANT_TEXTURE = 0.14


class Scene(NamedTuple):
    """Three float32 (C, H, W) tensors: `image = cartoon + texture`, within [0, 1]."""

    image: Tensor
    cartoon: Tensor
    texture: Tensor


def synthetic_scene(
    size: int | tuple[int, int],
    *,
    channels: int = 1,
    generator: torch.Generator,
    photographs: Sequence[Tensor] = (),
    textured: bool | None = None,
    shaded: bool = False,
) -> Scene:
    """Draw a random cartoon and lay a zero-mean texture over it, or one over each of its regions.

    Args:
        size: The side of a square, or (height, width).
        channels: 1 for grey, 3 for colour, or any other number.
        generator: The source of all randomness, on the CPU.
        photographs: (C, H, W) images whose fine detail serves as one more kind of texture.
        textured: Whether there is any texture. By default, there is in 19 scenes of 20.
        shaded: Make it more like a photograph: soft shading in the cartoon, and bare regions
            beside strongly textured ones.
    """
    height, width = (size, size) if isinstance(size, int) else size
    if min(height, width, channels) < 1:
        raise ValueError(f"size and channels must be at least 1, not {size} and {channels}")
    dice = Dice(generator)
    cartoon, regions = random_cartoon(height, width, channels, dice)

    def layer() -> Tensor:
        tint = 1 + dice.choice((0.0, 0.1, 0.4)) * dice.randn(channels, 1, 1) * (channels > 1)
        amplitude = dice.uniform(0.015, 0.11) if dice.chance(0.85) else dice.uniform(0.1, 0.28)
        return amplitude * tint * random_texture(height, width, dice, photographs)

    texture = torch.zeros_like(cartoon)
    if dice.chance(0.95) if textured is None else textured:
        if shaded:
            for region in regions.roll(dice.integer(0, 2), 0)[: dice.integer(1, 2)]:
                texture += region * layer() * dice.uniform(1, 1.8)
        elif dice.chance(0.7):
            texture = layer()
        else:
            for index, region in enumerate(regions):
                if index == 0 or dice.chance(0.6):
                    texture += region * layer()

    if shaded:
        cartoon = cartoon * dice.uniform(0.2, 0.8) + random_shading(
            height, width, dice, photographs
        )
    else:
        dominant = texture.square().mean().sqrt() > _DOMINANT_TEXTURE
        cartoon = cartoon * dice.uniform(0.5, 1) * (0.25 if dominant else 1)

    # Fit the sum into [0, 1] by a gain and an offset, since clipping would bend the parts.
    low, high = torch.aminmax(cartoon + texture)
    gain = 1 / max(float(high - low), 1.0)
    slack = 1 - gain * float(high - low)
    cartoon = gain * (cartoon - low) + slack * dice.uniform(0, 1)
    image = (cartoon + gain * texture).clamp(0, 1)
    return Scene(image, cartoon, image - cartoon)
