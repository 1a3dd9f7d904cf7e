"""The cosine transform as a matrix."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import widest_float


def cosines(side: int, like: Tensor, count: int | None = None) -> Tensor:
    """The orthonormal cosines of this length as rows: all of them, or the first `count`."""
    position = torch.arange(side, dtype=widest_float(like), device=like.device)
    index = position[:count]
    waves = torch.outer(index, (position + 0.5) * (torch.pi / side)).cos()
    return (waves * ((1 + index.sign()) / side).sqrt()[:, None]).to(like.dtype)
