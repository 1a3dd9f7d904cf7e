"""What networks that are told nothing about the noise have in common."""

from functools import partial

import torch
from torch import Tensor

from rlrp_torch._stored import first_rule
from rlrp_torch._stored.network.base import EnsembleNetwork
from rlrp_torch._stored.network.channels import by_plane, is_colour
from rlrp_torch._stored.network.observation import Observation
from rlrp_torch._stored.network.routing import either
from rlrp_torch._stored.tails import Ring
from rlrp_torch._support.checks import Weight
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Mask, Operator, is_built_in, known_pixels
from rlrp_torch.operators.statistics import hide_unknown

_CORNER = 34


class BlindNetwork(EnsembleNetwork):
    """A subclass writes `estimate`, which sees every image in the same units."""

    def estimate(self, seen: Observation) -> tuple[Tensor, Tensor]:
        """The restored image and its cartoon."""
        raise NotImplementedError

    def noise_in(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
    ) -> Noise:
        if stated is None and self.training and self.noise_rule == 1:
            return Noise.white(_rough_noise(observed, operator))
        return super().noise_in(observed, operator, stated)

    def parts(self, observed: Tensor, operator: Operator, noise: Noise, *, once: bool) -> Tensor:
        def run(observed: Tensor, operator: Operator, noise: Noise, *, colour: bool) -> Tensor:
            fills = _fills(observed, operator, noise) if self.noise_rule > 1 else None
            seen = Observation(observed, operator, noise, colour=colour, once=once, fills=fills)
            return torch.stack(seen.parts(*self.estimate(seen)))

        def grey(observed: Tensor, operator: Operator, noise: Noise) -> Tensor:
            if self.noise_rule == 1 or observed.shape[1] == 1 or not is_built_in(operator):
                return run(observed, operator, noise, colour=False)
            planes = observed.flatten(0, 1)[:, None]
            both = run(planes, by_plane(operator, observed), noise.by_plane(), colour=False)
            return both.view(2, *observed.shape[:2], *both.shape[-2:])

        if observed.shape[1] != 3:
            return grey(observed, operator, noise)
        # Grey stored as RGB has one noise in all channels, which as colour would pass for detail.
        if self.noise_rule == 1:
            colour = (observed != observed[:, :1]).any((1, 2, 3), keepdim=True)
        else:
            colour = is_colour(observed, operator, noise)
        return either(colour, partial(run, colour=True), grey, observed, operator, noise)


def _fills(observed: Tensor, operator: Operator, noise: Noise) -> Tensor:
    """The pixels of a noisy image that lie in a flat border or mat."""
    seen = hide_unknown(observed.detach(), operator)
    flat = Ring.of(seen).level_with(seen) & (noise.by_channel > 0)
    return flat & ~(flat | seen.isnan()).all((1, 2, 3), keepdim=True)


def _rough_noise(observed: Tensor, operator: Operator) -> Tensor:
    """The noise level of one corner, on which networks of version 1 were trained."""
    corner = (..., slice(_CORNER), slice(_CORNER))
    known = known_pixels(operator, observed)
    return first_rule.estimate_noise(
        observed[corner], None if known is None else Mask(known[corner])
    )
