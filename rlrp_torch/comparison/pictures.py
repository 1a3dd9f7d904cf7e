"""The pictures of a comparison, for its page and its figures."""

import io
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from PIL.PngImagePlugin import PngImageFile
from torch import Tensor

from rlrp_torch.simulation.crop import centre

PICTURE_SIZE = 256
TEXTURE_GAIN = 2


def strip(
    restored: Tensor,
    cartoon: Tensor | None = None,
    texture: Tensor | None = None,
    size: int | None = PICTURE_SIZE,
) -> bytes:
    """A PNG of an image's centre above those of its parts. All textures share one scale."""
    panels = [restored]
    if cartoon is not None and texture is not None:
        level = texture.mean((-2, -1), keepdim=True)
        panels += [cartoon + level, 0.5 + TEXTURE_GAIN * (texture - level)]
    column = torch.cat([centre(panel, size) for panel in panels], dim=-2)
    column = column.reshape(-1, *column.shape[-2:])
    shown = column.permute(1, 2, 0) if len(column) == 3 else column[0]
    return _png((shown.clamp(0, 1) * 255).round().byte())


def panels_of(picture: bytes, size: Sequence[int]) -> tuple[Tensor, ...]:
    """The (H, W, 3) bytes of each panel of a whole strip."""
    return torch.from_numpy(np.array(PngImageFile(io.BytesIO(picture)).convert("RGB"))).split(
        size[0]
    )


def cropped(picture: bytes, size: Sequence[int]) -> bytes:
    """A whole strip, cut down to what the page shows."""
    if max(size) <= PICTURE_SIZE:
        return picture
    panels = (centre(panel.movedim(2, 0), PICTURE_SIZE) for panel in panels_of(picture, size))
    return _png(torch.cat(list(panels), 1).movedim(0, 2))


def _png(pixels: Tensor) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels.numpy()).save(file, "PNG")
    return file.getvalue()
