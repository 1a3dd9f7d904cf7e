"""A learned step towards the mean of the noise, for noise that is skewed."""

import torch
from torch import Tensor, nn

from rlrp_torch.unrolled.network.blocks import Dense
from rlrp_torch.unrolled.network.filters import wide_mean
from rlrp_torch.unrolled.network.measurements import Measurements

_MOMENTS, _HIDDEN = 10, 32
# In units of the noise. Speckle hardly reaches further, and an outlier should not pull.
_FURTHEST = 8.0


class Centring(nn.Module):
    """Moves each wide region towards the brightness at which its residuals' mean is zero.

    A robust loss finds the median, which speckle in the logarithm has above its mean. The shape of
    a picture's residuals tells such noise from clipping and outliers, and so sets how far to go.
    """

    def __init__(self) -> None:
        super().__init__()
        self.gain = nn.Sequential(Dense(_MOMENTS, _HIDDEN), nn.SiLU(), Dense(_HIDDEN, 1, gain=0))

    def forward(self, seen: Measurements, image: Tensor) -> Tensor:
        """`image` is (pictures, planes, H, W)."""
        relative = seen.residual(image.reshape_as(seen.guess)) / seen.level
        relative = relative.clamp(-_FURTHEST, _FURTHEST)
        near, middling, far = ((relative / reach).tanh() for reach in (0.5, 1.5, 4))
        far_squared = far * far
        odd = 8 * near, 10 * middling, 20 * far, 40 * far * far_squared
        even = 3 * middling * middling, 8 * far_squared, 20 * far_squared * far_squared
        marks = 8 * seen.extreme.relu(), 8 * (-seen.extreme).relu(), 20 * seen.outliers * seen.known
        *sums, share = (
            seen.by_picture(x).mean((1, 2, 3)) for x in (*odd, *even, *marks, seen.known)
        )
        moments = torch.stack(sums, 1) / (share[:, None] + 0.01)
        gain: Tensor = self.gain(3 * (moments / 3).tanh())[..., None, None]
        maps = torch.cat([relative * seen.level, seen.known.expand_as(relative)])
        lean, known = wide_mean(maps).chunk(2)
        return image + gain * seen.by_picture(lean / (known + 0.01))

    def idle_state(self, prefix: str) -> dict[str, Tensor]:
        """Parameters with which it moves nothing."""
        state = self.state_dict(prefix=prefix)
        return {name: x * (not name.startswith(f"{prefix}gain.2.")) for name, x in state.items()}
