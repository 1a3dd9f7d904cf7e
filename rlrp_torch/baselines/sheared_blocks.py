"""The linear map B that cuts OMY's three texture parts into sheared, overlapping blocks."""

import torch
from torch import Tensor
from torch.nn.functional import pad

SHEARS = (0, 1, -1)
SIDE, STRIDE = 16, 8
#: Every pixel lies in this many blocks, so BᵀB is this number.
COVER = (SIDE // STRIDE) ** 2


class ShearedBlocks:
    """Maps parts (N, C, 3, H, W) to blocks (N, C, K, 16, 16), at 0° and ±45°.

    Blocks wrap around the image, after zeros have filled its sides up to a multiple of the stride.
    """

    def __init__(self, like: Tensor) -> None:
        height, width = like.shape[-2:]
        self.shape = (len(SHEARS), height, width)
        self.outside = len(SHEARS) * height * width

        def positions(length: int) -> Tensor:
            padded = max(length + -length % STRIDE, SIDE)
            return torch.arange(padded + SIDE - STRIDE).unfold(0, SIDE, STRIDE) % padded

        rows, columns = positions(height)[:, None, :, None], positions(width)[None, :, None, :]
        planes = torch.stack(
            [
                (part * height + rows) * width + (columns + shear * rows) % width
                for part, shear in enumerate(SHEARS)
            ]
        )
        inside = (rows < height) & (columns < width)
        self.index = torch.where(inside, planes, self.outside).flatten().to(like.device)

    def cut(self, parts: Tensor) -> Tensor:
        pixels = pad(parts.flatten(2), (0, 1))
        return pixels.gather(2, self._index_for(parts)).unflatten(2, (-1, SIDE, SIDE))

    def average(self, blocks: Tensor) -> Tensor:
        """The parts whose blocks are nearest to these: Bᵀ / COVER."""
        pixels = blocks.new_zeros(*blocks.shape[:2], self.outside + 1)
        pixels.scatter_add_(2, self._index_for(blocks), blocks.flatten(2))
        return pixels[..., :-1].unflatten(2, self.shape) / COVER

    def _index_for(self, batch: Tensor) -> Tensor:
        return self.index.expand(*batch.shape[:2], -1)
