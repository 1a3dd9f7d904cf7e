"""A volume as one tall image, which the networks that read pictures can take.

Its slices lie one below the other. Every second one is upside down, so that the seams are no edges.
"""

import torch
from torch import Tensor

from rlrp_torch.operators import Blur, Mask, Operator, known_pixels
from rlrp_torch.operators.compose import composed, stages_of


class Sheet:
    """Converts what broadcasts to these (N, C, D, H, W) volumes to (N, C, D·H, W), and back."""

    def __init__(self, volumes: Tensor) -> None:
        self.volumes, self.sides = volumes, volumes.shape[2:]

    def unfolded(self, values: Tensor) -> Tensor:
        if values.shape[2:] == (1, 1, 1):
            return values[:, :, 0]
        return _zigzag(values.expand(-1, -1, *self.sides)).flatten(2, 3)

    def folded(self, values: Tensor) -> Tensor:
        if values.shape[2:] == (1, 1):
            return values[:, :, None]
        return _zigzag(values.unflatten(2, self.sides[:2]))

    def operator(self, operator: Operator) -> Operator:
        """The same mask, and as much of each blur as lies within a slice."""
        blurs = [stage for stage in stages_of(operator) if isinstance(stage, Blur)]
        kernels = [blur.kernel_for(self.volumes).sum(2) for blur in blurs]
        stages: list[Operator] = [Blur(kernel, boundary="reflect") for kernel in kernels]
        if (known := known_pixels(operator, self.volumes)) is not None:
            stages.append(Mask(self.unfolded(known.expand_as(self.volumes))))
        return composed(stages)


def _zigzag(volumes: Tensor) -> Tensor:
    odd = torch.arange(volumes.shape[2], device=volumes.device)[:, None, None] % 2 == 1
    return torch.where(odd, volumes.flip(3), volumes)
