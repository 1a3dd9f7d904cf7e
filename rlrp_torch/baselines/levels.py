"""The measures of an observation from which the baselines set their weights."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from rlrp_torch._support.tensors import fixed_draw, image_sum
from rlrp_torch.baselines.median import median_filter
from rlrp_torch.noise.learned import noise_of
from rlrp_torch.operators import Operator, known_pixels
from rlrp_torch.operators.statistics import contrast

# The contrast of a typical photograph that spans [0, 1].
_USUAL_CONTRAST = 0.7


@dataclass(frozen=True)
class Levels:
    """The noise, the contrast, and the share of white noise that Φᵀ lets through: (N, 1, 1, 1)."""

    noise: Tensor
    contrast: Tensor
    gain: Tensor

    @classmethod
    def of(
        cls,
        observed: Tensor,
        operator: Operator,
        noise: Tensor | None = None,
        *,
        robust: bool = False,
    ) -> "Levels":
        """A squared loss feels the noise's standard deviation, and a `robust` one its bulk."""
        noise = noise_of(observed, operator).overall if noise is None else noise
        noise = noise if robust else estimate_deviation(observed, operator, noise)
        # One probe for all images, so that none depends on its place in the batch.
        coins = fixed_draw(torch.rand, observed)
        probe = torch.where(coins < 0.5, -1, 1).to(observed).expand_as(observed).contiguous()
        with torch.no_grad():
            gain = operator.A_adjoint(probe).square().mean((1, 2, 3), keepdim=True).sqrt()
        return cls(noise, contrast(observed, operator), gain)

    def weight(self, floor: float = 0.01) -> Tensor:
        """The noise that a prior must resist, taken to be at least `floor` times the contrast."""
        return self.gain * torch.maximum(self.noise, floor * self.contrast)


def span(observed: Tensor, operator: Operator) -> Tensor:
    """A robust stand-in for the range of values, which published settings take to be 1."""
    return contrast(observed, operator) / _USUAL_CONTRAST


def estimate_deviation(observed: Tensor, operator: Operator, noise: Tensor | None = None) -> Tensor:
    """The standard deviation (N, 1, 1, 1), with the outliers that the typical `noise` omits.

    An outlier is far from its neighbours' median, and further than they are from theirs: that
    tells it from texture.
    """
    noise = noise_of(observed, operator).overall if noise is None else noise
    known = known_pixels(operator, observed)
    counted = torch.ones_like(observed) if known is None else known.to(observed.dtype)
    # Holes leave a small window too few neighbours.
    medians = median_filter(observed, known, 3 if known is None else 5)
    distance = counted * (observed - medians).abs()
    total, count = (avg_pool2d(pad(x, (3, 3, 3, 3)), 7, stride=1) for x in (distance, counted))
    outlying = (distance > 3 * noise) & (distance * count > 4 * total)
    return (noise.square() + image_sum((outlying * distance).square()) / image_sum(counted)).sqrt()
