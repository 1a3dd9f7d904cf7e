"""Channels in any units, brought to one in which a single μ and float32 suit them all."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from rlrp_torch._support.tensors import for_each, may_look
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Blur, Compose, Operator, first_guess, is_built_in, known_pixels
from rlrp_torch.operators.compose import stages_of
from rlrp_torch.operators.neighbourhoods import local_mean
from rlrp_torch.operators.statistics import middle, ramp
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.terms.bounds import Bounds

# Noise below this share of the contrast is too faint, and too roughly known, to be the unit.
_FAINT = 0.01
# From this many contrasts off the median, and wholly from twice as many, a pixel is no part of the
# picture. No 8-bit image reaches it. Under a blur, bright stars must be solved for all the same.
_FAR, _FAR_UNDER_BLUR = 300, 10_000


@dataclass(frozen=True)
class Units:
    """image = gain · common + offset. The gains, (N, C, 1, 1), average 1 in each image.

    A pixel far outside the picture's range, such as a lamp or a detector's gap code, would drown
    the rest of a solve. It is solved for as if it had the median's value, and the offset gives its
    own back to the cartoon. An outlier is only brought nearer, and left to the loss.

    Attributes:
        observed: The measurements in the common unit.
    """

    gain: Tensor
    offset: Tensor
    observed: Tensor

    @classmethod
    def of(
        cls,
        observed: Tensor,
        operator: Operator,
        noise: Noise,
        contrast: Tensor,
        *,
        alike: bool,
        counts: bool = False,
    ) -> Self:
        """With `alike` the channels get equal noise, or else equal contrast. Counts keep zero."""
        one = for_each(observed.new_ones(len(observed)), observed)
        if not is_built_in(operator):  # It may mix the channels, and move the pixels.
            return cls(one, 0 * one, observed)
        size = torch.hypot(noise.by_channel, _FAINT * contrast)
        gain = size / size.mean(1, keepdim=True) if alike else one
        if counts:
            return cls(gain, 0 * gain, observed / gain)
        median = middle(observed, operator, by_channel=True)
        deviation = observed - median
        if (known := known_pixels(operator, observed)) is not None:
            deviation = deviation * known
        blurs = [stage for stage in stages_of(operator) if isinstance(stage, Blur)]
        reach = contrast * (_FAR_UNDER_BLUR if blurs else _FAR)
        distance = deviation.abs() / reach
        offset = first_guess(Compose(*blurs), median) if blurs else median
        inside, kept = observed, 0 * offset
        if not (may_look(distance) and distance.amax() <= 1):
            # A source of light or a gap has at least two neighbours that stand out with it.
            company = local_mean(ramp(distance, 0.02, 0.1))
            far = ramp(distance, 1, 2) * ramp(company, 1.9 / 9, 2.9 / 9)
            if noise.outliers is not None:
                far = far * ramp(noise.outliers, 0.9, 0.5)
            inside = torch.minimum(torch.maximum(observed, median - 2 * reach), median + 2 * reach)
            inside, kept = inside.lerp(median, far), far * deviation
        inside = inside if known is None else inside * known
        common = (inside - operator.A(offset.expand_as(observed))) / gain
        return cls(gain, offset + kept, common)

    def contrast(self, by_channel: Tensor) -> Tensor:
        """The mean in the common unit. It is harmonic, as an empty channel's would be huge."""
        return 1 / (self.gain / by_channel).mean(1, keepdim=True)

    def bounds(self, bounds: Bounds) -> tuple[Tensor, Tensor]:
        """Those on the image, in the common unit."""
        return (bounds.low - self.offset) / self.gain, (bounds.high - self.offset) / self.gain

    def common(self, parts: Decomposition) -> Decomposition:
        return self._converted(parts, 1 / self.gain, -self.offset / self.gain)

    def own(self, parts: Decomposition) -> Decomposition:
        """A result in the channels' own units again."""
        return self._converted(parts, self.gain, self.offset)

    @staticmethod
    def _converted(parts: Decomposition, gain: Tensor, offset: Tensor) -> Decomposition:
        cartoon, texture = torch.addcmul(offset, gain, parts.cartoon), gain * parts.texture
        return replace(parts, cartoon=cartoon, texture=texture, restored=cartoon + texture)
