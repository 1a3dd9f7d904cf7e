"""The pictures of a comparison's page."""

import io

import torch
from PIL import Image
from torch import Tensor

from rlrp_torch.simulation.crop import centre

PICTURE_SIZE = 256
TEXTURE_GAIN = 2


def strip(restored: Tensor, cartoon: Tensor | None = None, texture: Tensor | None = None) -> bytes:
    """A PNG of an image's centre above those of its parts. All textures share one scale."""
    panels = [restored]
    if cartoon is not None and texture is not None:
        level = texture.mean((-2, -1), keepdim=True)
        panels += [cartoon + level, 0.5 + TEXTURE_GAIN * (texture - level)]
    column = torch.cat([centre(panel, PICTURE_SIZE) for panel in panels], dim=-2)
    column = column.reshape(-1, *column.shape[-2:])
    shown = column.permute(1, 2, 0) if len(column) == 3 else column[0]
    file = io.BytesIO()
    Image.fromarray((shown.clamp(0, 1) * 255).round().byte().numpy()).save(file, "PNG")
    return file.getvalue()
