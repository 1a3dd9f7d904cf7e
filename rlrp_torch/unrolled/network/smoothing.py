"""Learned edge-aware smoothing, which evens out a cartoon's regions and stops at its outlines."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rlrp_torch.unrolled.network.blocks import Enlargement

# The cost of crossing from one pixel to the next: a constant, and factors on the step in the
# cartoon's luma, in its chroma and in the image's chroma. These are the logarithms to start from.
_FIRST_COSTS = (-2.0, 2.5, 3.0, 0.0)
# The optimiser moves each parameter about equally far, and these few have far to go.
_RATE_FACTOR = 10.0
_SMALLEST_STEP = 1e-8


class EdgeAwareSmoothing(nn.Module):
    """Pixels exchange with others 2ᵏ, ..., 2, 1 away, as freely as the path between them is flat.

    It is the learned counterpart of total variation whose weight falls along outlines. It reaches
    further than a U-Net's convolutions for far less arithmetic, and keeps the mean and any ramp.
    """

    def __init__(self, levels: int, features: int) -> None:
        super().__init__()
        self.levels = levels
        self.outlines = Enlargement(features, 2, 2, gain=0.03)
        self.costs = nn.Parameter(torch.zeros(len(_FIRST_COSTS)))

    def forward(self, cartoon: Tensor, restored: Tensor, features: Tensor) -> Tensor:
        """Images are luma and chroma planes, and `features` a U-Net's, at half the resolution."""
        height, width = cartoon.shape[-2:]
        outlines = self.outlines.planes(features)[..., :height, :width].to(cartoon)
        costs = (_RATE_FACTOR * self.costs + self.costs.new_tensor(_FIRST_COSTS)).exp().to(cartoon)
        passes = []
        for axis, dim in enumerate((-1, -2)):
            steps, seen = cartoon.diff(dim=dim), restored[:, 1:].diff(dim=dim)
            cost = costs[0] + costs[1] * steps[:, :1].abs()
            if cartoon.shape[1] > 1:
                cost = cost + costs[2] * _length(steps[:, 1:]) + costs[3] * _length(seen)
            outline = outlines[:, axis : axis + 1].narrow(dim, 0, steps.shape[dim])
            through = (-cost * _softplus(_RATE_FACTOR * outline + 0.5)).exp()
            for level in range(self.levels):
                if (reach := 2**level) >= cartoon.shape[dim]:
                    break
                if level:
                    room = cartoon.shape[dim] - reach
                    through = through.narrow(dim, 0, room) * through.narrow(dim, reach // 2, room)
                passes.append((reach, dim, through))
        for reach, dim, through in sorted(passes, key=lambda each: -each[0]):
            room = through.shape[dim]
            flow = through * (cartoon.narrow(dim, reach, room) - cartoon.narrow(dim, 0, room)) / 3
            across = () if dim == -1 else (0, 0)
            cartoon = cartoon + pad(flow, (*across, 0, reach)) - pad(flow, (*across, reach, 0))
        return cartoon


def _softplus(values: Tensor) -> Tensor:
    """Torch's own is several times slower on a CPU."""
    return (1 + values.clamp(max=20).exp()).log() + (values - 20).relu()


def _length(steps: Tensor) -> Tensor:
    return (steps.square().sum(1, keepdim=True) + _SMALLEST_STEP).sqrt()
