"""The forward-difference gradient and its adjoint.

Images are (N, C, H, W), and fields are (N, 2, C, H, W): across, then down.
"""

import torch
from torch import Tensor

from rlrp_torch.operators.base import Boundary


def gradient(image: Tensor, boundary: Boundary, *, out: Tensor | None = None) -> Tensor:
    """∇u. The last difference wraps around, or is zero at a reflecting boundary."""
    beyond = 0 if boundary == "periodic" else -1
    if out is None:
        steps = [image.diff(dim=dim, append=image.narrow(dim, beyond, 1)) for dim in (-1, -2)]
        return torch.stack(steps, 1)
    for part, dim in zip(out.unbind(1), (-1, -2), strict=True):
        inner = image.shape[dim] - 1
        ahead, here = image.narrow(dim, 1, inner), image.narrow(dim, 0, inner)
        torch.sub(ahead, here, out=part.narrow(dim, 0, inner))
        last = image.narrow(dim, -1, 1)
        torch.sub(image.narrow(dim, beyond, 1), last, out=part.narrow(dim, -1, 1))
    return out


def gradient_adjoint(field: Tensor, boundary: Boundary, *, out: Tensor | None = None) -> Tensor:
    """∇ᵀp, the negative divergence."""
    return divergence(field, boundary, out=out).neg_()


def divergence(field: Tensor, boundary: Boundary, *, out: Tensor | None = None) -> Tensor:
    """-∇ᵀp, which takes one pass over memory fewer."""
    across, down = field.unbind(1)
    total = torch.add(across, down, out=out)
    for part, dim in ((across, -1), (down, -2)):
        inner = part.shape[dim] - 1
        total.narrow(dim, 1, inner).sub_(part.narrow(dim, 0, inner))
        total.narrow(dim, 0 if boundary == "periodic" else -1, 1).sub_(part.narrow(dim, -1, 1))
    return total
