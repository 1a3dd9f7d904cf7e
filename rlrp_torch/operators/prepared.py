"""Operators made ready for one call: on the image's device, and quick to apply many times."""

import math
from functools import reduce
from operator import is_

import torch
from torch import Tensor

from rlrp_torch._support.devices import beside
from rlrp_torch._support.tensors import axes_of, is_volume, may_look
from rlrp_torch.operators.base import BuiltIn, Operator
from rlrp_torch.operators.blur import Blur
from rlrp_torch.operators.compose import Compose, stages_of
from rlrp_torch.operators.mask import Mask


def fitted_to(operator: Operator, images: Tensor, image_dim: int) -> Operator:
    """The operator with its masks and kernels beside the images. The caller's is left as it is.

    For volumes they get five dimensions, so that nothing takes their depth for channels.
    """
    if type(operator) is Compose:
        stages = [fitted_to(stage, images, image_dim) for stage in operator.stages]
        return operator if all(map(is_, stages, operator.stages)) else Compose(*stages)
    if not isinstance(operator, Mask | Blur):
        return operator
    if not torch.compiler.is_compiling():
        operator = beside(operator, images)
    if image_dim == 5 and isinstance(operator, Blur) and not is_volume(operator.kernel):
        kernel = operator.kernel[(None,) * (5 - operator.kernel.dim())]
        return Blur(kernel, boundary=operator.boundary)
    if image_dim == 5 and isinstance(operator, Mask) and operator.known.dim() == 4:
        return Mask(operator.known[None])
    return operator


def repeatable(operator: Operator, like: Tensor) -> Operator:
    """The same map for a solve without gradients. A result may be overwritten by the next call."""
    stages: list[Operator] = []
    for stage in stages_of(operator):
        if type(stage) is Mask:
            stages.append(_Factors(stage))
        elif type(stage) is Blur:
            kernels = _separated(stage.kernel_for(like))
            stages += [_FixedBlur(kernel, stage.boundary) for kernel in kernels]
        else:
            stages.append(stage)
    return Compose(*stages)


class _Factors(BuiltIn):
    """A mask as zeros and ones: on a CPU, a product is ten times quicker than a choice."""

    def __init__(self, mask: Mask) -> None:
        super().__init__()
        self.mask = mask
        self.kept: list[Tensor] = []

    def A(self, x: Tensor) -> Tensor:
        self.kept = self.kept or [self.mask.known_for(x).to(x.dtype), x.new_empty(x.shape)]
        factors, out = self.kept
        return torch.mul(x, factors, out=out)

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self.A(y)


class _FixedBlur(Blur):
    """A blur whose kernel was checked before, and is transformed only once."""

    def __init__(self, kernel: Tensor, boundary: str) -> None:
        BuiltIn.__init__(self)
        self.kernel, self.boundary = kernel, boundary
        self.spectra: dict[tuple[object, ...], Tensor] = {}

    def _spectrum(self, kernel: Tensor, size: list[int], adjoint: bool) -> Tensor:
        if (key := (adjoint, *size)) not in self.spectra:
            self.spectra[key] = super()._spectrum(kernel, size, adjoint).resolve_conj()
        return self.spectra[key]


def _separated(kernel: Tensor) -> list[Tensor]:
    """A line along each axis whose product is the kernel up to rounding, if that saves time."""
    axes = axes_of(kernel)
    taps = [kernel.shape[dim] for dim in axes]
    if not may_look(kernel) or not sum(taps) < min(math.prod(taps) - 4, 20 * len(axes)):
        return [kernel]
    first, *lines = (kernel.sum([d for d in axes if d != dim], keepdim=True) for dim in axes)
    lines = [first, *(line / line.sum(axes, keepdim=True) for line in lines)]
    error, size = (k.abs().sum(axes) for k in (reduce(torch.mul, lines) - kernel, kernel))
    return lines if (error <= 4 * torch.finfo(kernel.dtype).eps * size).all() else [kernel]
