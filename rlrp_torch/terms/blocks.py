"""Low rank block by block, for texture that changes across the image."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import fold, pad

from rlrp_torch.terms.low_rank import LowRank


@dataclass(frozen=True, kw_only=True)
class BlockLowRank(LowRank):
    """The sum of the nuclear norms of `size` × `size` blocks.

    With `overlap`, blocks lie half a side apart and are blended, which leaves no seams but is no
    exact prox, so there is no gap. Without, the problem is convex and certified.

    Example:
        >>> rl.terms.BlockLowRank(size=2, overlap=False).value(torch.ones(1, 1, 4, 4))
        tensor([[[[8.]]]])
    """

    size: int = 32
    overlap: bool = True

    def __post_init__(self) -> None:
        if self.size < 2 or self.size % 2:
            raise ValueError(f"size must be an even number of pixels, not {self.size}")

    @property
    def convex(self) -> bool:
        return not (self.unbiased or self.overlap)

    @property
    def _stride(self) -> int:
        return self.size // 2 if self.overlap else self.size

    def _margins(self, like: Tensor) -> tuple[int, int, int, int]:
        """Left, right, top and bottom. Rows and columns of zeros change no singular value."""
        rim = self.size - self._stride
        height, width = like.shape[-2:]
        return rim, rim + -width % self._stride, rim, rim + -height % self._stride

    def to_matrices(self, texture: Tensor) -> Tensor:
        padded = pad(texture, self._margins(texture))
        blocks = padded.unfold(2, self.size, self._stride).unfold(3, self.size, self._stride)
        blocks = blocks.flatten(2, 3).transpose(1, 2)
        return blocks.flatten(2, 3) if self.coupled else blocks.flatten(1, 2)

    def from_matrices(self, matrices: Tensor, like: Tensor) -> Tensor:
        count, channels, height, width = like.shape
        blocks = matrices.reshape(count, -1, channels, self.size, self.size)
        if self.overlap:
            # Squared sines half a period apart sum to one.
            position = torch.arange(self.size, dtype=like.dtype, device=like.device) + 0.5
            window = torch.sin(torch.pi / self.size * position).square()
            blocks = blocks * (window[:, None] * window)
        left, right, top, bottom = self._margins(like)
        size = (top + height + bottom, left + width + right)
        padded = fold(blocks.flatten(2).mT, size, self.size, stride=self._stride)
        return padded[..., top : top + height, left : left + width]

    def value(self, texture: Tensor) -> Tensor:
        return super().value(texture) * (self._stride / self.size) ** 2
