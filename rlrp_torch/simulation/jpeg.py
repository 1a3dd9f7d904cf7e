"""What JPEG does to an image."""

from io import BytesIO

import numpy as np
import torch
from PIL import Image
from torch import Tensor


def through_jpeg(image: Tensor, quality: int, *, subsampled: bool = True) -> Tensor:
    """A (C, H, W) image, clipped to [0, 1], stored at this quality and read back.

    Three channels are a colour picture, whose `subsampled` chroma has half the size. Any other
    channels are stored singly.
    """
    if len(image) not in (1, 3):
        return torch.cat([through_jpeg(plane, quality) for plane in image.split(1)])
    levels = (255 * image.detach().float().clamp(0, 1)).round().byte().cpu()
    file = BytesIO()
    picture = Image.fromarray(levels.movedim(0, -1).squeeze(-1).numpy())
    picture.save(file, "JPEG", quality=quality, subsampling=-1 if subsampled else 0)
    read = torch.from_numpy(np.atleast_3d(np.array(Image.open(file))))
    return read.movedim(-1, 0).to(image).contiguous() / 255
