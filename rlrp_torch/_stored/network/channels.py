"""Whether an image's channels are colours, and running the others as grey images of their own."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import tiny
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Blur, Compose, Mask, Operator
from rlrp_torch.operators.compose import stages_of
from rlrp_torch.operators.statistics import channel_contrast, hide_unknown

# Channels whose contrast and noise both differ by more than this are in other units.
_OTHER_UNITS = 4.0
# Channels that correlate this well are one grey image, perhaps toned or with a mark on it.
_ONE_IMAGE = 0.999
_SAMPLES_A_SIDE = 128


@torch.no_grad()
def is_colour(observed: Tensor, operator: Operator, noise: Noise) -> Tensor:
    """For each image of three channels, whether they are red, green and blue: (N, 1, 1, 1)."""
    strides = (side // _SAMPLES_A_SIDE | 1 for side in observed.shape[-2:])
    spread, pixels = (
        channel_contrast(observed, operator),
        hide_unknown(observed, operator, *strides),
    )
    pixels = (pixels / spread).flatten(2)
    pixels = (pixels - pixels.nanmean(-1, keepdim=True)).nan_to_num(0)
    lengths = torch.linalg.vector_norm(pixels, dim=-1, keepdim=True)
    pixels = pixels / lengths.clamp_min(tiny(pixels))
    one_image = (pixels * pixels.roll(1, 1)).sum(-1).amin(1) > _ONE_IMAGE
    empty = (pixels.amax(-1) == pixels.amin(-1)).any(1)

    def unequal(sizes: Tensor) -> Tensor:
        return sizes.amax((1, 2, 3)) >= _OTHER_UNITS * sizes.amin((1, 2, 3))

    return ~(one_image | empty | (unequal(spread) & unequal(noise.by_channel))).view(-1, 1, 1, 1)


def by_plane(operator: Operator, observed: Tensor) -> Operator:
    """The same built-in operator, for the channels as a batch of N·C grey images."""

    def folded(planes: Tensor) -> Tensor:
        return planes.expand(*observed.shape[:2], -1, -1).flatten(0, 1)[:, None]

    stages = [
        Mask(folded(stage.known_for(observed)))
        if isinstance(stage, Mask)
        else Blur(folded(stage.kernel), boundary=stage.boundary)
        if isinstance(stage, Blur) and stage.kernel.dim() > 2
        else stage
        for stage in stages_of(operator)
    ]
    return stages[0] if len(stages) == 1 else Compose(*stages)
