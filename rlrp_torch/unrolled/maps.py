"""A small network that draws maps of the weights for a layer."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.arguments import Configured
from rlrp_torch._support.checks import check_count
from rlrp_torch._support.tensors import full_precision
from rlrp_torch.operators import gradient
from rlrp_torch.unrolled.network.unet import UNet

# Stored models were trained on these units, so they never change. A material shades all channels
# alike, so a fainter change of colour than of brightness marks an outline.
_GREY_SLOPE, _COLOUR_SLOPE, _DETAIL = 0.02, 0.005, 0.1


class MapPredictor(Configured):
    """A U-Net for an unrolled solver's `predictors`, for images in [0, 1].

    It draws a map of τ and, for each channel, one of c. It also sets μ, and hands its features to
    the next layer's predictor. Untrained, it leaves the weights nearly as they are.

    Args:
        channels: those of the images.
        widths, depths: the channels and the residual blocks of each level, from half the
            resolution down.
        detach: in training mode, pass no gradient back through the parts that it sees. The
            gradient is then inexact, but cheaper and steadier.

    Example:
        >>> predictors = [rl.MapPredictor(1, widths=[8], depths=[1]) for _ in range(2)]
        >>> network = rl.UnrolledADMM(2, tau=0.2, mu=0.5, c=0.1, predictors=predictors)
        >>> network(torch.rand(9, 9)).cartoon.shape
        torch.Size([9, 9])
    """

    def __init__(
        self,
        channels: int = 3,
        *,
        widths: Sequence[int] = (32, 48, 64),
        depths: Sequence[int] = (1, 1, 1),
        detach: bool = False,
    ) -> None:
        super().__init__()
        check_count("channels", channels)
        self.channels, self.detach, self.multiple = channels, detach, 2 ** len(widths)
        self.unet = UNet(4 * channels + 4, 2 + channels, widths, depths)

    def forward(self, parts: Tensor, memory: Sequence[Tensor] = ()) -> tuple[Tensor, list[Tensor]]:
        """Log factors (N, 2 + C, H, W) and a memory, from cartoon, texture and residual."""
        if parts.dim() != 4 or parts.shape[1] != 3 * self.channels:
            raise ValueError(
                f"this MapPredictor is for images with channels={self.channels}, and sees their "
                f"three parts as (N, {3 * self.channels}, H, W), not {tuple(parts.shape)}"
            )
        with full_precision(parts):
            features = _features(parts.detach() if self.detach and self.training else parts)
        height, width = parts.shape[-2:]
        margins = 0, -width % self.multiple, 0, -height % self.multiple
        features = pad(features, margins, "replicate") if any(margins) else features
        logs, memory = self.unet(features, 2 + self.channels, memory)
        return logs[..., :height, :width], list(memory)


def _features(parts: Tensor) -> Tensor:
    """Maps of about unit size. Constant ones stand in for the biases that the U-Net lacks."""
    cartoon, texture, residual = parts.chunk(3, 1)
    field = gradient(cartoon, "reflect")
    grey = field.mean(2, keepdim=True)
    slopes = grey / _GREY_SLOPE, (field - grey) / _COLOUR_SLOPE
    squares = torch.cat([slope.square().sum(1).mean(1, keepdim=True) for slope in slopes], 1)
    removed = texture + residual
    details = torch.cat([removed, residual], 1)
    return torch.cat(
        [
            (squares + 0.01).log() / 3,
            6 * (cartoon - 0.5),
            2 * details * (details.square() + _DETAIL**2).rsqrt(),  # Outliers saturate.
            3 * (cartoon + removed - 0.5),
            torch.ones_like(squares),
        ],
        1,
    )
