"""A warning for an image that was blurred with zeros beyond its frame, as by MATLAB's conv2.

Its border is dark. A method that mirrors or wraps the image takes that for an edge to sharpen.
"""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import has_values
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.operators import Blur, Mask, Operator, known_pixels
from rlrp_torch.operators.compose import stages_of

_LEAST_LOSS = 0.05  # A side from which the blur takes a smaller share of the light tells nothing.
_AGREEING = 0.8  # The share of the expected loss on sides that show it. A black side has none.


def warn_of_dark_border(observed: Tensor, operator: Operator) -> None:
    """Warn if most images of a batch fade towards their sides as much as zeros would make them."""
    blurs = [stage for stage in stages_of(operator) if not isinstance(stage, Mask)]
    blur = blurs[0] if len(blurs) == 1 else None
    if not isinstance(blur, Blur) or blur.boundary == "free" or not has_values(observed):
        return
    images, kernel = observed.detach(), blur.kernel_for(observed).detach()
    known = known_pixels(operator, images)
    known = torch.ones_like(images[:1, :1], dtype=torch.bool) if known is None else known
    sides = []
    for dim in (-2, -1):
        taps = kernel.movedim(dim, -1).sum(-2)
        taps = taps / taps.sum(-1, keepdim=True)
        centre, last = taps.shape[-1] // 2, taps.shape[-1] - 1
        lines = images.movedim(dim, -1), known.movedim(dim, -1)
        sides.append(_fading(*lines, 0, last - centre, taps[..., centre + 1 :].sum(-1)))
        sides.append(_fading(*lines, -1, -1 - centre, taps[..., :centre].sum(-1)))
    expected, found = (torch.stack(each) for each in zip(*sides, strict=True))
    shown = expected.abs() * ((found - expected).abs() < expected.abs() / 2)
    if (shown.sum(0) > _AGREEING * expected.abs().sum(0)).float().mean() > 0.5:
        warn_caller(
            "the image darkens towards its frame, as if it had been blurred with zeros beyond it; "
            'pass boundary="free" to the blur, or --boundary free, or its border will be spoilt'
        )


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
