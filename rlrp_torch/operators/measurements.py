"""Complex data, and measurements that are no picture, in the real form that the solvers take.

A complex batch becomes a real one with twice the channels: the real parts, then the imaginary ones.
"""

import math
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._python_dispatch import _disable_current_modes

from rlrp_torch._support.tensors import (
    axes_of,
    fixed_draw,
    full_precision,
    has_values,
    never_compiled,
)
from rlrp_torch.operators.base import BuiltIn, Identity, Operator
from rlrp_torch.operators.blur import Blur
from rlrp_torch.operators.compose import Compose, composed, stages_of
from rlrp_torch.operators.mask import Mask

# What a picture may lose of the longest waves, summed over the axes. A sum along a line through the
# image loses 1, and a blur as wide as a third of it 0.35.
_MOST_LOSS = 0.45
# However small the image, a footprint whose variance is this many squared pixels is a blur's.
_FEW_PIXELS = 1.5


class Form(NamedTuple):
    """What an operator's images and observations are."""

    complex_images: bool = False
    complex_data: bool = False
    #: Whether an observation is itself a picture, whose pixels are local means of the image's.
    picture: bool = True
    #: The dimensions of a batch of images.
    image_dim: int = 4


class Formed(Identity):
    """A first stage that changes nothing, and tells a solver the form."""

    def __init__(self, form: Form) -> None:
        super().__init__()
        self.form = form


def form_of(operator: Operator | None) -> Form:
    first = None if operator is None else next(iter(stages_of(operator)), None)
    return first.form if isinstance(first, Formed) else Form()


def without_form(operator: Operator) -> Operator:
    """The same map, for a method that takes complex parts for channels like any others."""
    stages = [stage for stage in stages_of(operator) if not isinstance(stage, Formed)]
    if len(stages) == len(stages_of(operator)):
        return operator
    return composed(stages)


def as_pairs(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], 1)


def as_complex(pairs: Tensor) -> Tensor:
    return torch.complex(*pairs.chunk(2, 1))


def in_real_form(operator: Operator, form: Form) -> Operator:
    """The operator on pairs of channels, led by its form."""
    if form.picture and not form.complex_images:
        return operator
    stages = [stage for stage in stages_of(operator) if not isinstance(stage, Identity)]
    # Masks and blurs that act first stay in sight of the solvers, which know more about them.
    count = next((n for n, s in enumerate(stages) if not isinstance(s, BuiltIn)), len(stages))
    first, rest = stages[:count], stages[count:]
    if form.complex_images:
        first = [_for_pairs(stage, form) for stage in first]
    if rest and (form.complex_images or form.complex_data):
        rest = [_OnPairs(Compose(*rest), form)]
    return Compose(Formed(form), *first, *rest) if stages else Formed(form)


def for_both_parts(planes: Tensor, image_dim: int) -> Tensor:
    """A map, a mask or a kernel that differs between the channels, once for each of their parts."""
    dim = 1 - image_dim
    differs = planes.dim() >= -dim and planes.shape[dim] > 1
    return torch.cat([planes, planes], dim) if differs else planes


def _for_pairs(stage: Operator, form: Form) -> Operator:
    if isinstance(stage, Mask):
        return Mask(for_both_parts(stage.known, form.image_dim))
    if isinstance(stage, Blur):
        return Blur(for_both_parts(stage.kernel, form.image_dim), boundary=stage.boundary)
    return stage


@dataclass(frozen=True)
class _OnPairs:
    operator: Operator
    form: Form

    def A(self, x: Tensor) -> Tensor:
        y = self.operator.A(as_complex(x) if self.form.complex_images else x)
        return as_pairs(y) if self.form.complex_data else y

    def A_adjoint(self, y: Tensor) -> Tensor:
        x = self.operator.A_adjoint(as_complex(y) if self.form.complex_data else y)
        return as_pairs(x) if self.form.complex_images else x


@never_compiled
def probed_form(operator: Operator, like: Tensor, *, doubtful: bool = False) -> Form | None:
    """The form for a batch of observations like this, or None if the operator takes none such.

    If that is `doubtful`, an error of the operator's counts as its answer. The probes are images of
    our own, so they have values even while a program is traced.
    """
    shape, dtype, device = tuple(like.shape), like.dtype, like.device
    exporting = torch.compiler.is_exporting()
    with (
        suppress(*[Exception] * doubtful),
        _disable_current_modes() if exporting else nullcontext(),
        temporarily_clear_interpreter_stack(),
        torch.no_grad(),
        full_precision(data := torch.zeros(shape, dtype=dtype, device=device)),
    ):
        images = operator.A_adjoint(data)
        if images.dim() not in (4, 5) or len(images) != len(data):
            return None
        gains = operator.A(torch.ones_like(images))
        if gains.shape != data.shape:
            return None
        alike = images.dim() == gains.dim() and not (images.is_complex() or gains.is_complex())
        readable = exporting or has_values(data)
        picture = alike and (not readable or _is_local(operator, images, gains))
        return Form(images.is_complex(), gains.is_complex(), picture, images.dim())
    return None


def _is_local(operator: Operator, like: Tensor, gains: Tensor) -> bool:
    """Whether most measurements are local means. Those hardly weaken the longest waves."""
    loss = torch.zeros_like(gains)
    for dim in axes_of(like):
        step = 2 * math.pi / like.shape[dim]
        angles = step * torch.arange(like.shape[dim], dtype=like.dtype, device=like.device)
        angles = angles.view(-1, *(1,) * (-dim - 1)).expand_as(like)
        passed = torch.hypot(operator.A(angles.cos()), operator.A(angles.sin())) / gains.abs()
        loss += ((1 - passed).abs() - _FEW_PIXELS * step**2 / 2).clamp_min(0)
    reached = operator.A(1 + fixed_draw(torch.rand, like).expand_as(like)) != 0
    return bool(2 * (reached & (loss < _MOST_LOSS)).sum() >= reached.sum())
