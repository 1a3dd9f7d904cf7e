"""Operators made ready for one call: on the image's device, and quick to apply many times."""

from operator import is_

import torch
from torch import Tensor

from rlrp_torch._support.devices import beside
from rlrp_torch._support.tensors import may_look
from rlrp_torch.operators.base import BuiltIn, Operator
from rlrp_torch.operators.blur import Blur
from rlrp_torch.operators.compose import Compose, stages_of
from rlrp_torch.operators.mask import Mask


def on_device_of(operator: Operator, images: Tensor) -> Operator:
    """The operator with its masks and kernels beside the images. The caller's is left as it is."""
    if type(operator) is Compose:
        stages = [on_device_of(stage, images) for stage in operator.stages]
        return operator if all(map(is_, stages, operator.stages)) else Compose(*stages)
    return beside(operator, images) if isinstance(operator, Mask | Blur) else operator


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
    """A column and a row whose product is the kernel up to rounding, if that saves time."""
    height, width = kernel.shape[-2:]
    if not may_look(kernel):
        return [kernel]
    if not height + width < min(height * width - 4, 40):
        return [kernel]
    column, row = kernel.sum(-1, keepdim=True), kernel.sum(-2, keepdim=True)
    row = row / row.sum(-1, keepdim=True)
    error, size = (k.abs().sum((-2, -1)) for k in (column * row - kernel, kernel))
    return [column, row] if (error <= 4 * torch.finfo(kernel.dtype).eps * size).all() else [kernel]
