"""A learned step on the brightness of wide regions."""

import torch
from torch import Tensor, nn

from rlrp_torch.unrolled.network.blocks import Dense
from rlrp_torch.unrolled.network.filters import wide_mean
from rlrp_torch.unrolled.network.measurements import Measurements

# In units of the noise, the residual at which a sign is nearly whole.
_SOFTNESS = 0.25


class Levelling(nn.Module):
    """Moves each region towards the brightness at which as many measurements lie above as below.

    Clipping shifts the mean of noise but not its median. Under heavy noise the median takes
    thousands of pixels to find, which is more than a U-Net's convolutions reach.
    """

    def __init__(self, context: int) -> None:
        super().__init__()
        self.gains = Dense(context, 2, gain=0.03)

    def forward(self, seen: Measurements, image: Tensor, context: Tensor) -> Tensor:
        """`image` is (pictures, planes, H, W), and `context` a summary of each picture."""
        residual, clipped = seen.residual(image.reshape_as(seen.guess)), seen.extreme.abs()
        signs = (residual / (_SOFTNESS * seen.level)).tanh() * (1 - clipped) + seen.extreme
        maps = torch.stack([signs * seen.level, clipped, seen.known.expand_as(signs)]).flatten(0, 1)
        lean, clipped, known = wide_mean(maps).chunk(3)
        lean, clipped = (seen.by_picture(each / (known + 0.01)) for each in (lean, clipped))
        plain, where_clipped = self.gains(context)[..., None, None].split(1, 1)
        gain: Tensor = plain + 4 * where_clipped * clipped
        return image + gain * lean
