"""Clean pictures of every kind, above all those that are easily taken for noise."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.simulation.blends import (
    Supply,
    blended_scene,
    detail,
    painted,
    random_square,
    random_view,
)
from rlrp_torch.simulation.cartoons import random_cartoon, random_colour
from rlrp_torch.simulation.dice import Dice, rotated
from rlrp_torch.simulation.facades import with_facades
from rlrp_torch.simulation.lettering import random_ink
from rlrp_torch.simulation.patterns import sensor_stripes, under_pattern
from rlrp_torch.simulation.textures import random_texture
from rlrp_torch.simulation.threads import random_threads


def random_subject(
    side: int, dice: Dice, photograph: Supply, drawing: Supply, material: Supply
) -> Tensor:
    """A square RGB picture in [0, 1]: a photograph, drawing, material, wall, pattern, page or sky.

    The supplies are those of `blended_scene`, and `photograph` gives a grey or RGB picture.
    """
    kinds = ("photograph",) * 15 + ("material",) * 8 + ("scene",) * 4 + ("page",) * 3 + ("sky",)
    match dice.choice(kinds + ("regular",) * 5 + ("drawing",) * 6 + ("facades",) * 7):
        case "photograph":
            picture = _photographed(photograph(), side, dice)
        case "material":
            picture = _close_up(material(), side, dice)
        case "scene":
            picture = blended_scene(side, 3, dice, drawing, material).image
        case "regular":
            picture = _regular(side, dice, photograph)
        case "drawing":
            picture = _drawn(side, dice, drawing)
        case "facades":
            picture = with_facades(_window(photograph(), side, 1, dice).expand(3, -1, -1), dice)
        case "page":
            picture = _page(side, dice, photograph)
        case _:
            picture = _sky(side, dice, photograph)
    if dice.chance(0.13):
        picture = _patterned(picture, dice)
    elif dice.chance(0.07):
        picture = under_pattern(picture.clamp(0, 1), dice).image
    picture = picture.expand(3, -1, -1).clamp(0, 1)
    if dice.chance(0.2):  # Fog, snow or dusk: nearly flat, and so near a bound that noise clips.
        bound = torch.tensor(dice.choice((1.0, 1.0, 1.0, 0.0)))
        tone = bound.lerp(1 - bound, dice.uniform(0.02, 0.2))
        picture = picture.lerp(tone, dice.uniform(0.5, 0.95))
    return picture


def soft_view(side: int, dice: Dice, photograph: Supply) -> Tensor:
    """A square RGB picture as a camera's or a microscope's own pixels see it, before their noise.

    Published photographs were reduced, so they are far sharper, and they keep a grain of their own.
    """
    zoom = dice.log_uniform(1.5, 8)
    length = math.ceil(side / zoom) + 4
    if dice.chance(0.15):
        picture = _page(max(length, side // 2), dice, photograph)
    else:
        picture = _window(photograph(), length, dice.choice((1, 0.7, 0.5, 0.35)), dice)
    if dice.chance(0.6):
        picture = gaussian_mean(picture[None], dice.uniform(0.4, 1))[0]
    picture = _window(picture, side, zoom, dice).expand(3, -1, -1).clamp(0, 1)
    if dice.chance(0.5):
        picture = picture.lerp(picture.mean(0, keepdim=True), dice.uniform(0.2, 0.9))
    if dice.chance(0.4):
        picture = _darkened(picture, dice)
    elif dice.chance(0.4):
        picture = picture.lerp(picture.mean((1, 2), keepdim=True), dice.uniform(0.2, 0.8))
    return picture.clamp(0, 1)


def specimen(side: int, dice: Dice, photograph: Supply) -> Tensor:
    """A square (1, H, W) picture of bright cells, layers or tissue on a dim ground."""
    picture = torch.full((side, side), dice.log_uniform(0.04, 0.3))
    rows, columns = torch.arange(side)[:, None], torch.arange(side)
    match dice.choice(("cells", "cells", "foam", "foam", "layers", "layers", "layers", "tissue")):
        case "foam":  # Blobs that run into each other, or the walls between them.
            field = dice.field(side, side, dice.log_uniform(3, 20))
            field = 0.9 - 2 * field.abs() if dice.chance(0.25) else field - dice.uniform(-0.3, 1.3)
            inside = (dice.log_uniform(3, 30) * field).sigmoid()
            picture = picture.lerp(torch.tensor(dice.uniform(0.4, 0.95)), inside)
        case "cells":
            largest = dice.log_uniform(2.5, 16)
            for _ in range(math.ceil(dice.log_uniform(0.02, 0.2) * (side / largest) ** 2)):
                down, across = (side * dice.rand(2)).tolist()
                distance = torch.hypot(rows - down, columns - across)
                picture[distance < dice.uniform(0.3, 1) * largest] = dice.uniform(0.3, 0.95)
        case "layers":
            depth = rotated(columns - side / 2, rows - side / 2, dice.angle(0.5))[1]
            depth = depth + dice.uniform(0, 4) * dice.field(side, side, dice.uniform(20, 80))
            top, ground = dice.uniform(-0.6, 0.2) * side, picture.clone()
            for _ in range(dice.integer(2, 9)):
                picture[depth > top] = dice.uniform(0.2, 0.85)
                top += dice.log_uniform(2, 25)
            picture = picture.lerp(ground, ((depth - top) / dice.uniform(3, 40)).clamp(0, 1))
        case _:
            return soft_view(side, dice, photograph).mean(0, keepdim=True)
    picture = picture * (dice.uniform(0, 0.1) * dice.field(side, side, dice.uniform(5, 30))).exp()
    return gaussian_mean(picture[None, None], dice.log_uniform(0.4, 2.2))[0].clamp(0, 1)


def fine_texture(side: int, dice: Dice, photograph: Supply, material: Supply) -> Tensor:
    """A square of cloth, mesh, sand or bark, as sharp and bold as in a catalogue of textures."""
    match dice.choice(("material",) * 5 + ("threads",) * 5 + ("generated",) * 2 + ("photograph",)):
        case "material":
            zoom = dice.log_uniform(0.35, 1.1)
            picture = random_view(material(), side, zoom, dice, upright=0.7, beyond="reflection")
        case "threads":
            ground = random_view(material(), side, 1.0, dice, upright=1, beyond="reflection")
            ground = (ground - ground.mean((1, 2), keepdim=True)).mean(0)
            ground = dice.uniform(0, 0.3) * ground / ground.std().clamp_min(0.01)
            picture = (random_threads(side, dice) + dice.uniform(0, 0.3)) * ground.clamp(
                -1, 1
            ).exp()
        case "generated":
            picture = random_texture(side, side, dice)[None]
        case _:
            picture = detail(detailed_view(side, dice, photograph), dice.log_uniform(2, 10))
    picture = _sharpened(picture, dice) if dice.chance(0.3) else picture
    picture = picture - picture.mean((1, 2), keepdim=True)
    deviations = picture / picture.std().clamp_min(0.004)
    if dice.chance(0.4):  # Thin bright threads or dark pores, which pass for outliers.
        deviations = dice.choice((1, -1)) * (dice.uniform(0.3, 1) * deviations.clamp(-3, 3)).exp()
        deviations = (deviations - deviations.median()) / deviations.std().clamp_min(0.004)
    spread, mean = dice.uniform(0.06, 0.28), dice.uniform(0.2, 0.8)
    if dice.chance(0.5):  # The darkest parts are nearly black, and the light is uneven.
        mean = min(dice.uniform(0, 0.15) - spread * float(deviations.quantile(0.03)), 0.8)
        deviations = deviations * (0.15 * dice.field(side, side, dice.uniform(25, 90))).exp()
    picture = mean + spread * deviations
    return picture.expand(3, -1, -1).clamp(0, 1)


def detailed_view(side: int, dice: Dice, photograph: Supply) -> Tensor:
    """A square RGB view of a reduced photograph, with as much detail as a whole picture has."""
    picture = _window(photograph(), side, dice.log_uniform(0.33, 0.9), dice)
    picture = _sharpened(picture, dice) if dice.chance(0.3) else picture
    return picture.expand(3, -1, -1).clamp(0, 1)


def view_of(picture: Tensor, side: int, dice: Dice) -> Tensor:
    """A square of a photograph, at times enlarged as a scan is."""
    zoom = dice.log_uniform(1.2, 2.5) if dice.chance(0.3) else dice.choice((1.0, 1.0, 0.7))
    return _window(picture, side, zoom, dice).expand(3, -1, -1).clamp(0, 1)


def with_bystander(image: Tensor, dice: Dice, brightest: float = 1e6) -> tuple[Tensor, Tensor]:
    """A (C, H, W) image with a border, a caption, a lamp or a gap code; and where that is (H, W).

    These are added to an image after its noise, and are free of it.
    """
    height, width = image.shape[-2:]
    covered = torch.zeros(height, width, dtype=torch.bool)
    fill = torch.tensor(dice.choice((0.0, 0.0, 1.0, 1.0, dice.uniform(0, 1))))
    kind = dice.choice(("border", "border", "caption", "caption", "lamp", "gap"))
    if kind == "border":
        top, bottom, left, right = (
            int(dice.chance(0.75) * dice.uniform(0.02, 0.28) * side)
            for side in (height, height, width, width)
        )
        covered[top : height - bottom, left : width - right] = True
        covered = ~covered
    elif kind == "caption":
        covered[: int(dice.uniform(0.08, 0.3) * height)] = True
        covered = covered.flip(0) if dice.chance(0.5) else covered
        fill = fill.lerp((1 - fill).round(), random_ink(height, width, dice, lines=False))
    else:
        top, left = dice.integer(0, height - 1), dice.integer(0, width - 1)
        if kind == "lamp":
            covered[top : top + dice.integer(4, 12), left : left + dice.integer(4, 12)] = True
        else:
            covered[top : top + dice.integer(1, height // 28 + 1)] = True
        fill = torch.tensor(dice.choice((1, 1, -1)) * dice.log_uniform(2, brightest))
    return torch.where(covered, fill, image), covered


def in_odd_channels(images: Tensor, dice: Dice) -> Tensor:
    """(..., 3, H, W) images, stored as RGB although they are grey or toned, or lack a channel."""
    if dice.chance(0.3):
        return images * (torch.arange(3) != dice.integer(0, 2)).view(3, 1, 1)
    tone = 1 - dice.choice((0, 0.3, 0.5)) * dice.rand(3, 1, 1)
    return tone * images[..., :1, :, :]


def _photographed(picture: Tensor, side: int, dice: Dice) -> Tensor:
    """Often enlarged, since a sensor's own pixels are soft; or dark, like a microscope's field."""
    zoom = dice.log_uniform(1.2, 4.5) if dice.chance(0.55) else 1.0
    picture = _window(picture, side, zoom, dice)
    if dice.chance(0.25):
        picture = _darkened(picture, dice)
    elif zoom == 1 and dice.chance(0.2):
        picture = _sharpened(picture, dice)
    return picture


def _darkened(picture: Tensor, dice: Dice) -> Tensor:
    picture = 1 - picture if dice.chance(0.3) else picture
    picture = (picture - dice.uniform(0, 1) * picture.amin()).clamp_min(0)
    picture = (picture / picture.amax().clamp_min(0.05)) ** dice.uniform(1.5, 5)
    return dice.log_uniform(0.15, 1.1) * picture + dice.log_uniform(0.003, 0.12)


def _close_up(material: Tensor, side: int, dice: Dice) -> Tensor:
    zoom = dice.log_uniform(0.4, 2.5) if dice.chance(0.6) else 1.0
    picture = random_view(material, side, zoom, dice, upright=0.7, beyond="reflection")
    picture = _sharpened(picture, dice) if dice.chance(0.25) else picture
    if dice.chance(0.6):  # Catalogues of textures stretch each to the whole range.
        deviations = (picture - picture.mean()) / picture.std().clamp_min(0.015)
        picture = dice.uniform(0.3, 0.7) + dice.uniform(0.05, 0.3) * deviations
    return picture


def _drawn(side: int, dice: Dice, drawing: Supply) -> Tensor:
    """Bare and at full contrast, often on pure white or black, unlike the cartoon of a scene."""
    picture = dice.choice((torch.ones(()), torch.zeros(()), random_colour(3, dice)))
    for _ in range(dice.integer(1, 3)):
        zoom = dice.log_uniform(0.35, 1.2) if dice.chance(0.6) else 1.0
        picture = painted(picture, drawing(), side, zoom, dice)[0]
    return picture


def _regular(side: int, dice: Dice, photograph: Supply) -> Tensor:
    """A bold pattern, so regular that any noise shows beneath it, on shapes or a photograph."""
    everywhere = torch.ones(())
    if dice.chance(0.65):
        picture, regions = random_cartoon(side, side, 3, dice)
        where = dice.choice((everywhere, everywhere, regions[0], 1 - regions[0]))
    else:
        picture, where = _photographed(photograph(), side, dice), everywhere
    pattern = _waves(side, dice)
    pattern = (3 * pattern).tanh() if dice.chance(0.25) else pattern
    return 0.2 + 0.6 * picture + dice.log_uniform(0.03, 0.25) * where * pattern


def _waves(side: int, dice: Dice) -> Tensor:
    steps, pattern = torch.arange(side), torch.zeros(side, side)
    for _ in range(dice.choice((1, 1, 1, 2, 2, 3))):
        along = rotated(steps, steps[:, None], dice.angle(0.45))[0]
        pattern += (2 * math.pi * along / dice.log_uniform(2, 12) + dice.angle()).cos()
    return pattern


def _page(side: int, dice: Dice, photograph: Supply) -> Tensor:
    ink = random_ink(side, side, dice)
    if dice.chance(0.3):
        ink = gaussian_mean(ink[None, None], dice.uniform(0.4, 1))[0, 0]
    paper = dice.choice((torch.ones(1, 1, 1), 0.6 + 0.4 * random_colour(3, dice)))
    if dice.chance(0.2):
        paper = _photographed(photograph(), side, dice)
    page = paper + ink * (dice.choice((0.0, 0.1, 0.3)) * random_colour(3, dice) - paper)
    return 1 - page if dice.chance(0.2) else page


def _sky(side: int, dice: Dice, photograph: Supply) -> Tensor:
    """Stars, beads or cells: spots of one width and of many strengths, on a dark ground."""
    count, sigma = math.ceil(dice.log_uniform(2e-4, 1e-2) * side**2), dice.log_uniform(0.7, 3)
    offsets = (torch.arange(side)[:, None] - side * dice.rand(2, 1, count)) / sigma
    down, across = (-offsets.square().clamp(max=60) / 2).exp()
    strengths = dice.uniform(0.3, 1) * (-dice.uniform(0, 5) * dice.rand(count)).exp()
    ground = torch.tensor(dice.log_uniform(0.01, 0.25))
    if dice.chance(0.4):
        ground = ground * (0.3 + _window(photograph(), side, dice.uniform(3, 8), dice))
    return ground + ((down * strengths) @ across.T)[None]


def _patterned(picture: Tensor, dice: Dice) -> Tensor:
    """Under a fixed pattern: a colour filter array, a sensor's stripes, or waves."""
    side = picture.shape[-1]
    steps = torch.arange(side)
    match dice.choice(("array", "array", "stripes", "stripes", "waves", "waves")):
        case "array":
            gains = 1 - dice.uniform(0.1, 0.9) * dice.rand(2, 2)
            return picture * gains[steps[:, None] % 2, steps % 2]
        case "stripes":
            pattern = sensor_stripes(side, dice)
        case _:
            pattern = _waves(side, dice)
    strength = dice.log_uniform(0.01, 0.12)
    return picture + strength * pattern * (1 if dice.chance(0.5) else 2 * picture)


def _sharpened(picture: Tensor, dice: Dice) -> Tensor:
    return picture + dice.uniform(0.3, 1.5) * (picture - gaussian_mean(picture[None], 0.7)[0])


def _window(picture: Tensor, side: int, zoom: float, dice: Dice) -> Tensor:
    """An upright square of the zoomed picture."""
    window = random_square(picture, math.ceil(side / zoom), dice)
    length = window.shape[-1]
    if length == side:
        return window
    return interpolate(window[None], side, mode="bicubic", antialias=length > side)[0]
