"""Scenes made of real parts: drawings are the cartoon, and photographed materials the texture."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from rlrp_torch.simulation.cartoons import random_colour
from rlrp_torch.simulation.crafts import bordered, clothed, tessellated
from rlrp_torch.simulation.dice import Dice, rotated
from rlrp_torch.simulation.scenes import Scene
from rlrp_torch.simulation.shading import random_shading
from rlrp_torch.simulation.textures import random_texture

Supply = Callable[[], Tensor]
"""Gives another float (C, H, W) picture, of any size, at each call."""

# A flatter material is not amplified any further, since its detail is that of rounding.
_FAINTEST = 0.004


def blended_scene(side: int, channels: int, dice: Dice, drawing: Supply, material: Supply) -> Scene:
    """A square scene in grey or RGB. A material is added, is painted on, or differs by region.

    Some scenes are mosaics or cross-stitch instead, with only a trace of a material, and some have
    pieces of patterned cloth.

    Args:
        drawing: Gives red, green and blue, each multiplied by the opacity, and then the opacity.
        material: Gives a grey or RGB picture of a texture.
    """
    cartoon, figure = _cartoon(side, dice, drawing)
    crafted = dice.chance(0.13)
    if dice.chance(0.6 if crafted else 0.13):
        cartoon = bordered(cartoon, dice)
    regions = _regions(cartoon, figure, dice)
    cartoon = cartoon.mean(0, keepdim=True) if channels == 1 else cartoon
    contrast = dice.uniform(0.5, 0.9) if dice.chance(0.75) else dice.uniform(0.2, 1)
    cartoon = contrast * cartoon + (1 - contrast) * dice.uniform(0.2, 0.8)
    texture, strength = torch.zeros_like(cartoon), 1.0
    if crafted:
        tiled, cartoon = tessellated(cartoon, dice)
        texture, strength = tiled - cartoon, 0.2
    elif dice.chance(0.3):
        dressed, cartoon = clothed(cartoon, dice)
        texture, regions = dressed - cartoon, []
    for region in regions:
        amplitude = dice.uniform(0.03, 0.12) if dice.chance(0.6) else dice.log_uniform(0.01, 0.22)
        amplitude *= strength
        paint = 2 * cartoon if dice.chance(0.35) else 1
        texture += amplitude * region * paint * _texture(side, channels, dice, material)
    image = (cartoon + texture).clamp(0, 1)
    return Scene(image, cartoon, image - cartoon)


def detail(pictures: Tensor, sigma: float) -> Tensor:
    """(..., H, W) pictures, less their Gaussian blur."""

    def blur(side: int) -> Tensor:
        steps = torch.arange(side, dtype=pictures.dtype) / sigma
        return (-0.5 * (steps[:, None] - steps).square().clamp(max=50)).softmax(1)

    return pictures - blur(pictures.shape[-2]) @ pictures @ blur(pictures.shape[-1]).T


def painted(
    canvas: Tensor, drawing: Tensor, side: int, zoom: float, dice: Dice
) -> tuple[Tensor, Tensor]:
    """The canvas under a view of the drawing, and the share of each pixel that it covers."""
    layer = random_view(drawing, side, zoom, dice, upright=0.7, beyond="zeros").clamp(0, 1)
    figure = layer[3:]
    return canvas * (1 - figure) + layer[:3].minimum(figure), figure


def _cartoon(side: int, dice: Dice, drawing: Supply) -> tuple[Tensor, Tensor]:
    """An RGB drawing on a ground, and the (1, H, W) share of each pixel that it covers."""
    canvas = random_colour(3, dice) if dice.chance(0.5) else 0.1 + 0.85 * dice.rand(3, 1, 1)
    if dice.chance(0.35):
        canvas = canvas + dice.uniform(0.02, 0.12) * dice.field(side, side, dice.uniform(48, 160))
    for _ in range(dice.choice((1, 1, 2))):
        zoom = dice.log_uniform(0.45, 2.2) if dice.chance(0.6) else 1.0
        canvas, figure = painted(canvas, drawing(), side, zoom, dice)
    if dice.chance(0.15):
        canvas = canvas * (1 + random_shading(side, side, dice, ()))
    return canvas.clamp(0, 1), figure


def _regions(cartoon: Tensor, figure: Tensor, dice: Dice) -> list[Tensor]:
    """The places that each carry one texture. What they leave out is bare."""
    if dice.chance(0.55):
        return [torch.ones_like(figure)] if dice.chance(0.9) else []
    if dice.chance(0.35):  # Some of the drawing's colours, in place of all of it.
        hue = (dice.randn(3, 1, 1) * cartoon).sum(0, keepdim=True)
        figure = (0.5 + 3 * (hue - hue.mean()) / (hue.std() + 1e-3)).clamp(0, 1)
    both = [figure, 1 - figure]
    return both if dice.chance(0.6) else [dice.choice(both)]


def _texture(side: int, channels: int, dice: Dice, material: Supply) -> Tensor:
    """Of about zero mean and unit variance, with one channel or `channels`."""

    def sample(zoom: float) -> Tensor:
        view = random_view(material(), side, zoom, dice, upright=0.5, beyond="reflection")
        return _standardised(detail(view, dice.log_uniform(5, 18)))

    if dice.chance(0.1):  # Few materials have fine regular lines, as generated textures do.
        texture = random_texture(side, side, dice)[None]
    else:
        zoom = dice.log_uniform(0.6, 3) if dice.chance(0.75) else 1.0
        texture = sample(zoom)
        if zoom > 1.4 and dice.chance(0.6):  # An enlargement lacks the finest detail.
            texture = texture + dice.uniform(0.2, 0.7) * sample(1.0)
    grey = texture.mean(0, keepdim=True)
    if channels == 1 or dice.chance(0.45):
        texture = grey
    elif dice.chance(0.5):
        texture = grey + dice.log_uniform(0.7, 3) * (texture - grey)
    else:
        tinted = grey if dice.chance(0.6) else sample(dice.log_uniform(0.8, 3)).mean(0)
        texture = grey + dice.uniform(0.1, 0.8) * dice.randn(3, 1, 1) * tinted
    texture = _standardised(texture)
    if dice.chance(0.25):
        texture = _standardised(torch.tanh(dice.log_uniform(0.5, 2) * texture))
    if dice.chance(0.3):
        texture = texture * (dice.uniform(0.1, 0.4) * dice.field(side, side, 48)).exp()
    return dice.choice((1, 1, -1)) * texture


def _standardised(texture: Tensor) -> Tensor:
    texture = texture - texture.mean((1, 2), keepdim=True)
    return (texture / texture.square().mean().sqrt().clamp_min(_FAINTEST)).clamp(-5, 5)


def random_square(picture: Tensor, side: int, dice: Dice) -> Tensor:
    """An upright square from anywhere in the picture, smaller if the picture is."""
    side = min(side, *picture.shape[1:])
    top, left = (dice.integer(0, length - side) for length in picture.shape[1:])
    return picture[:, top : top + side, left : left + side]


def random_view(
    picture: Tensor, side: int, zoom: float, dice: Dice, *, upright: float, beyond: str
) -> Tensor:
    """A square of the zoomed and turned picture. Upright and at its own size, it stays sharp."""
    reach = math.ceil(0.71 * side / zoom) + 2
    centre = []
    for dim in (1, 2):
        length = picture.shape[dim]
        margin = min(int(0.4 * side / zoom), length // 3)
        middle = dice.integer(margin, length - 1 - margin)
        start = max(middle - reach, 0)
        picture = picture.narrow(dim, start, min(middle + reach, length) - start)
        centre.append(middle - start + 0.5)
    height, width = picture.shape[1:]
    if zoom < 0.9:
        size = [math.ceil(length * zoom) for length in (height, width)]
        picture = interpolate(picture[None], size, mode="bicubic", antialias=True)[0]
    steps = (torch.arange(side) - side // 2) / zoom
    x, y = rotated(dice.choice((1, -1)) * steps, steps[:, None], dice.angle(upright))
    grid = torch.stack([(x + centre[1]) / width, (y + centre[0]) / height], -1) * 2 - 1
    return grid_sample(picture[None], grid[None], "bicubic", beyond, align_corners=False)[0]
