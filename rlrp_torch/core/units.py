"""Channels in different units, brought to one in which a single μ suits them all."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from rlrp_torch.core.result import Decomposition
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.statistics import middle
from rlrp_torch.operators import Operator, first_guess

# Noise below this share of the contrast is too faint, and too roughly known, to be the unit.
_FAINT = 0.01


@dataclass(frozen=True)
class Units:
    """image = gain · common + offset, each (N, C, 1, 1). The gains of an image average 1."""

    gain: Tensor
    offset: Tensor

    @classmethod
    def of(cls, observed: Tensor, operator: Operator, noise: Noise, contrast: Tensor) -> Self:
        """Equal noise in every channel, or else equal contrast, for a built-in operator."""
        size = torch.hypot(noise.by_channel, _FAINT * contrast)
        offset = middle(first_guess(operator, observed), None, by_channel=True)
        return cls(size / size.mean(1, keepdim=True), offset)

    def observed(self, observed: Tensor, operator: Operator) -> Tensor:
        """Measurements in the common unit."""
        return (observed - operator.A(self.offset.expand_as(observed))) / self.gain

    def common(self, parts: Decomposition) -> Decomposition:
        return self._converted(parts, 1 / self.gain, -self.offset / self.gain)

    def own(self, parts: Decomposition) -> Decomposition:
        """A result in the channels' own units again."""
        return self._converted(parts, self.gain, self.offset)

    @staticmethod
    def _converted(parts: Decomposition, gain: Tensor, offset: Tensor) -> Decomposition:
        cartoon, texture = torch.addcmul(offset, gain, parts.cartoon), gain * parts.texture
        return replace(parts, cartoon=cartoon, texture=texture, restored=cartoon + texture)
