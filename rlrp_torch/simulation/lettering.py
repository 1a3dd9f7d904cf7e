"""Lines of text in many fonts, and thin ruled lines."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from string import ascii_lowercase, ascii_uppercase, digits

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from rlrp_torch.simulation.dice import Dice

_CHARACTERS = 3 * ascii_lowercase + ascii_uppercase + digits + 4 * "eit.," + ":;-()%" + 24 * " "
# The fonts that come with Matplotlib and have Latin letters.
_FONTS = ("DejaVuSans.*", "DejaVu*-*", "DejaVuS*[of].ttf", "STIXGeneral*", "cm[brst]*[rbst]10.ttf")


def random_ink(
    height: int,
    width: int,
    dice: Dice,
    *,
    lines: bool = True,
    sparse: float = 0.55,
    smallest: int = 8,
    stroke: float = 0.0,
) -> Tensor:
    """The share (H, W) of each pixel that text covers, and with `lines` a few thin strokes too.

    `sparse` is the chance that the lines of text are far apart, `smallest` the least font size, and
    `stroke` the share of that size by which the letters are thickened.
    """
    page = Image.new("L", (width, height))
    pen, size = ImageDraw.Draw(page), round(dice.log_uniform(smallest, 30))
    pen.fontmode = "1" if dice.chance(0.45) else "L"
    font = _font(dice.choice(_font_files()), size)
    top, apart = dice.uniform(-0.3, 0.5) * size, dice.chance(sparse)
    # Print is evenly spaced, and a form or a list repeats its words, which makes neither a texture.
    leading, repeats, words = dice.uniform(1.1, 1.6), dice.choice((0, 0, 0, 0.6, 1)), ""
    while top < height:
        if not (words and dice.chance(repeats)):
            picks = (dice.rand(2 * width // size + 1) * len(_CHARACTERS)).long().tolist()
            indent, words = dice.uniform(-4, 8), "".join(_CHARACTERS[i] for i in picks)
        pen.text((indent, top), words, 255, font, stroke_width=stroke * size)
        top += size * (dice.log_uniform(3, 30) if apart else leading)
    for _ in range(dice.integer(0, 5) if lines else 0):
        left, right = sorted(dice.uniform(-0.2, 1.2) * width for _ in range(2))
        upper, lower = sorted(dice.uniform(-0.2, 1.2) * height for _ in range(2))
        box, thickness = (left, upper, right, lower), dice.choice((1, 1, 1, 2))
        if dice.chance(0.5):
            pen.line(box, 255, thickness)
        else:
            dice.choice((pen.ellipse, pen.rectangle))(box, outline=255, width=thickness)
    return torch.from_numpy(np.asarray(page, np.float32) / 255)


@cache
def _font_files() -> list[Path | None]:
    """None stands for Pillow's own font."""
    spec = find_spec("matplotlib")
    folder = Path(spec.origin if spec and spec.origin else "").parent / "mpl-data/fonts/ttf"
    return [None, None, *sorted({file for pattern in _FONTS for file in folder.glob(pattern)})]


@cache
def _font(file: Path | None, size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.truetype(file, size) if file else ImageFont.load_default(size)
