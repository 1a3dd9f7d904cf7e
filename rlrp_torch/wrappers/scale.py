"""The split at a coarser scale: a reduced copy is split, and the image lends it its outlines."""

from dataclasses import replace

from torch import Tensor
from torch.nn.functional import interpolate

from rlrp_torch._support.tensors import tiny
from rlrp_torch.operators import gradient
from rlrp_torch.operators.neighbourhoods import local_mean
from rlrp_torch.solvers.result import Decomposition

# Slopes below this share of the steepest are flat.
_FLAT = 1e-3


def reduced_copy(images: Tensor, scale: float) -> Tensor:
    """The filter against aliasing softens the copy, so one back-projection sharpens it again."""
    size = [max(round(side / scale), 1) for side in images.shape[-2:]]
    copy = _resized(images, size)
    return copy + _resized(images - _resized(copy, list(images.shape[-2:])), size)


def with_split_of(copy: Decomposition, whole: Decomposition) -> Decomposition:
    """The image restored at full size, split as its reduced copy was."""
    cartoon = enlarged_cartoon(copy.cartoon, whole.cartoon)
    return replace(
        whole,
        cartoon=cartoon,
        texture=whole.restored - cartoon,
        iterations=whole.iterations + copy.iterations,
        converged=whole.converged & copy.converged,
        state=None,
        certify=copy.certify,
    )


def enlarged_cartoon(cartoon: Tensor, images: Tensor) -> Tensor:
    """The cartoon of a reduced copy, at the size of `images`, which are the cartoons at scale 1.

    It takes their fine detail as far as it rises and falls with them. That is wholly at an outline,
    and not at all in a pattern that the coarser split removed.
    """
    size, copy = list(images.shape[-2:]), _resized(images, list(cartoon.shape[-2:]))
    ours, theirs = gradient(cartoon, "reflect"), gradient(copy, "reflect")
    unit = theirs.abs().amax((1, 3, 4), keepdim=True).clamp_min(tiny(copy))
    ours, theirs = ours / unit, theirs / unit
    together, alone = (local_mean((x * theirs).sum((1, 2))[:, None]) for x in (ours, theirs))
    share = interpolate((together / (alone + _FLAT**2)).clamp(0, 1), size, mode="bilinear")
    return _resized(cartoon, size).addcmul(share, images - _resized(copy, size))


def _resized(images: Tensor, size: list[int]) -> Tensor:
    shrinks = size[0] * size[1] < images.shape[-2] * images.shape[-1]
    return interpolate(images, size, mode="bicubic", antialias=shrinks)
