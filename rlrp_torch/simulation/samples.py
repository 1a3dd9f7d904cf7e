"""Freely licensed photographs that ship with the package; bundled/CREDITS.md has their terms."""

import math
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from rlrp_torch.files.images import read_image

SAMPLES = ("astronaut", "brick", "camera", "chelsea", "coffee", "grass", "gravel")


def sample_path(name: str) -> Path:
    if name not in SAMPLES:
        raise ValueError(f"there is no sample image {name!r}; choose from {', '.join(SAMPLES)}")
    return Path(__file__).with_name("bundled") / f"{name}.png"


def sample_image(name: str) -> Tensor:
    """A bundled photograph as float32 (C, H, W). Astronaut, chelsea and coffee are in colour."""
    return read_image(sample_path(name))


def printed_cloth(height: int, width: int) -> Tensor:
    """The coffee photograph with a tartan added: a picture whose two parts are plain to see."""
    cup = sample_image("coffee")[None, :, :, 30:530]
    photograph = interpolate(cup, (height, width), mode="bilinear", antialias=True)[0]
    rows, columns = torch.arange(height)[:, None], torch.arange(width)

    def wave(position: Tensor, period: float) -> Tensor:
        return torch.sin(2 * math.pi * position / period)

    def stripes(position: Tensor) -> Tensor:
        return wave(position, 8) * (position % 64 // 24 == 1)

    tartan = 0.08 * (stripes(rows + 4) + stripes(columns + 4)) + 0.04 * wave(rows + columns, 9)
    return (0.1 + 0.82 * photograph + tartan).clamp(0, 1)
