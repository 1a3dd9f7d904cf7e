"""The boundary of a blur that states none.

An image that was blurred with zeros beyond its frame, as by MATLAB's conv2, has a dark border.
A method that mirrors the image would take that for an edge to sharpen.
"""

import copy

import torch
from torch import Tensor

from rlrp_torch._support.tensors import axes_of, has_values
from rlrp_torch.operators import Blur, Compose, Identity, Mask, Operator, known_pixels
from rlrp_torch.operators.compose import stages_of

_LEAST_LOSS = 0.05  # A side from which the blur takes a smaller share of the light tells nothing.
_AGREEING = 0.6  # The share of the expected loss on sides that show it. A black side has none.


def with_boundary(operator: Operator, observed: Tensor) -> Operator:
    """The operator with its blur's "auto" settled, so that no tile or inner solve asks again.

    A free boundary suits every image, so one dark border decides for its batch.
    """
    stages = stages_of(operator)
    others = [stage for stage in stages if not isinstance(stage, Mask | Identity)]
    blur = others[0] if len(others) == 1 else None
    if not isinstance(blur, Blur) or blur.boundary != "auto" or not has_values(observed):
        return operator
    dark = _darkens(observed.detach(), blur.kernel_for(observed).detach(), operator).any()
    settled = copy.copy(blur)
    settled.boundary = "free" if dark else "reflect"
    return settled if operator is blur else Compose(*(settled if s is blur else s for s in stages))


def _darkens(images: Tensor, kernel: Tensor, operator: Operator) -> Tensor:
    """Whether each image fades towards its sides as much as zeros beyond them would make it."""
    known = known_pixels(operator, images)
    known = torch.ones_like(images[:1, :1], dtype=torch.bool) if known is None else known
    sides, axes = [], axes_of(images)
    for dim in axes:
        lines = (x.movedim(dim, -1).flatten(axes[0], -2) for x in (kernel, images, known))
        taps, values, seen = lines
        taps = taps.sum(-2)
        taps = taps / taps.sum(-1, keepdim=True)
        centre, last = taps.shape[-1] // 2, taps.shape[-1] - 1
        sides.append(_fading(values, seen, 0, last - centre, taps[..., centre + 1 :].sum(-1)))
        sides.append(_fading(values, seen, -1, -1 - centre, taps[..., :centre].sum(-1)))
    expected, found = (torch.stack(each) for each in zip(*sides, strict=True))
    shown = expected.abs() * ((found - expected).abs() < expected.abs() / 2)
    return shown.sum(0) > _AGREEING * expected.abs().sum(0)


def _fading(
    images: Tensor, known: Tensor, edge: int, inner: int, lost: Tensor
) -> tuple[Tensor, Tensor]:
    """For each image, what its line `edge` would lack if it had lost the share `lost`, and lacks.

    `inner` is the nearest line that the zeros would not have reached.
    """
    both = (known[..., edge] & known[..., inner]).to(images.dtype)
    outside, inside = ((images[..., line] * both).mean(-1) for line in (edge, inner))
    expected = (lost * (lost > _LEAST_LOSS) * inside).mean(1)
    return expected, (inside - outside).mean(1)
