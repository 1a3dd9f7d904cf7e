"""The forward-difference gradient and its adjoint.

Images are (N, C, H, W), and fields are (N, 2, C, H, W): across, then down. A volume's field has a
third direction, deep.
"""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.tensors import axes_of
from rlrp_torch.operators.base import Boundary

#: The distance between neighbours along each axis, in the tensor's order. None means equal ones.
Spacing = tuple[float, ...] | None


def check_spacing(spacing: Any) -> Spacing:
    """The spacing over its least entry, so that τ keeps the image's units."""
    if spacing is None:
        return None
    steps = spacing.tolist() if hasattr(spacing, "tolist") else spacing
    listed = isinstance(steps, tuple | list) and len(steps) in (2, 3)
    if not listed or not all(isinstance(s, Real) and 0 < float(s) < math.inf for s in steps):
        raise ValueError(
            "spacing must be a positive number for each axis, (D, H, W) or (H, W), "
            f"not {spacing!r:.60}"
        )
    return tuple(float(step / min(steps)) for step in steps)


def directions(like: Tensor, spacing: Spacing) -> list[tuple[int, float]]:
    """For each part of a field, the dimension of the images and the factor on its differences."""
    axes = axes_of(like)
    if spacing is not None and len(spacing) != len(axes):
        raise ValueError(
            f"spacing has {len(spacing)} entries, but images of shape {tuple(like.shape)} have "
            f"{len(axes)} axes; a volume is (N, C, D, H, W), such as volume[None, None]"
        )
    return [(dim, 1.0 if spacing is None else 1 / spacing[dim]) for dim in reversed(axes)]


def zero_field(like: Tensor) -> Tensor:
    return like.new_zeros(len(like), len(axes_of(like)), *like.shape[1:])


def gradient(
    image: Tensor, boundary: Boundary, spacing: Spacing = None, *, out: Tensor | None = None
) -> Tensor:
    """∇u. The last difference wraps around, or is zero at a reflecting boundary."""
    beyond, parts = 0 if boundary == "periodic" else -1, []
    for index, (dim, factor) in enumerate(directions(image, spacing)):
        edge, inner = image.narrow(dim, beyond, 1), image.shape[dim] - 1
        if out is None:
            part = image.diff(dim=dim, append=edge)
        else:
            part = out.select(1, index)
            ahead, here = image.narrow(dim, 1, inner), image.narrow(dim, 0, inner)
            torch.sub(ahead, here, out=part.narrow(dim, 0, inner))
            torch.sub(edge, image.narrow(dim, -1, 1), out=part.narrow(dim, -1, 1))
        parts.append(part if factor == 1 else part.mul_(factor))
    return torch.stack(parts, 1) if out is None else out


def gradient_adjoint(
    field: Tensor, boundary: Boundary, spacing: Spacing = None, *, out: Tensor | None = None
) -> Tensor:
    """∇ᵀp, the negative divergence."""
    return divergence(field, boundary, spacing, out=out).neg_()


def divergence(
    field: Tensor, boundary: Boundary, spacing: Spacing = None, *, out: Tensor | None = None
) -> Tensor:
    """-∇ᵀp, which takes one pass over memory fewer."""
    parts = field.unbind(1)
    each = list(zip(parts, directions(parts[0], spacing), strict=True))
    total, (_, factor) = each[0]
    total = total if factor == 1 else torch.mul(total, factor, out=out)
    for part, (_, factor) in each[1:]:
        total = torch.add(total, part, alpha=factor, out=out)
    for part, (dim, factor) in each:
        inner, end = part.shape[dim] - 1, 0 if boundary == "periodic" else -1
        total.narrow(dim, 1, inner).sub_(part.narrow(dim, 0, inner), alpha=factor)
        total.narrow(dim, end, 1).sub_(part.narrow(dim, -1, 1), alpha=factor)
    return total
