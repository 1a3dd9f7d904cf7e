"""What networks that are told nothing about the noise have in common."""

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_weight, per_image
from rlrp_torch._support.tensors import has_values
from rlrp_torch.core.method import Method
from rlrp_torch.core.result import Decomposition
from rlrp_torch.noise.first_rule import estimate_noise
from rlrp_torch.operators import Mask, Operator, known_pixels
from rlrp_torch.unrolled.network.observation import Observation

_CORNER = 34


class BlindNetwork(Method):
    """A subclass writes `estimate`, which sees every image in the same units."""

    stages = 1

    def estimate(self, seen: Observation) -> tuple[Tensor, Tensor]:
        """The restored image and its cartoon."""
        raise NotImplementedError

    def split(
        self, observed: Tensor, operator: Operator, *, noise: Weight | None = None
    ) -> Decomposition:
        """`noise` replaces the first estimate of the noise level, which the network may revise."""
        if noise is not None:
            check_weight("noise", noise, zero=True)
            level = per_image("noise", noise, observed)
        else:
            level = (_rough_noise if self.training else estimate_noise)(observed, operator)

        def parts(colour: bool) -> Tensor:
            seen = Observation(observed, operator, level, colour=colour)
            return torch.stack(seen.parts(*self.estimate(seen)))

        # Grey stored as RGB has one noise in all channels, which as colour would pass for detail.
        grey = (observed == observed[:, :1]).all((1, 2, 3), keepdim=True)
        if observed.shape[1] != 3:
            both = parts(colour=False)
        elif not (has_values(grey) and grey.any()):
            both = parts(colour=True)
        elif grey.all():
            both = parts(colour=False)
        else:
            both = torch.where(grey, parts(colour=False), parts(colour=True))
        return Decomposition.of(*both, iterations=self.stages, noise=level.flatten())


def _rough_noise(observed: Tensor, operator: Operator) -> Tensor:
    """The noise level of one corner, for training: cheap, and too rough to come to rely on."""
    corner = (..., slice(_CORNER), slice(_CORNER))
    known = known_pixels(operator, observed)
    return estimate_noise(observed[corner], None if known is None else Mask(known[corner]))
