"""Under light tails, what a network removes must look like the noise."""

import torch
from torch import Tensor

from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.statistics import ramp
from rlrp_torch.noise.tails import tails_of_removed
from rlrp_torch.unrolled.network.filters import background

#: From these tails on, whatever stands far out is noise.
HEAVY = 0.5
# Gaussian noise does not reach this many levels.
_LARGEST_NOISE = 5.0
# Between these prominences, noise disappears into the picture's own detail.
_HIDDEN = (0.35, 0.1)


def guarded(parts: Tensor, observed: Tensor, known: Tensor, noise: Noise) -> Tensor:
    """A cartoon stacked on a texture, with what cannot have been noise given back.

    That is whatever stands too far out, as thin lines and stars do, and any local mean, which rare
    photons would lose. Where detail hides the noise, removing any is more likely to harm than help.
    `known` is one at the observed pixels, and zero elsewhere.
    """
    removed = (observed - parts.sum(0)) * known
    spiky = tails_of_removed(removed.detach(), known > 0, noise.level * noise.grain)
    light = ramp(torch.maximum(noise.tails, spiky), HEAVY, 0)
    # Grain comes with blotches, which are a local mean of its own.
    white = light / noise.grain**2
    limit = _LARGEST_NOISE * noise.level * noise.grain
    excess = light * (removed - removed.clamp(-limit, limit))
    mean = white * background(removed - excess)
    doubtful = white * ramp(noise.prominence, *_HIDDEN) * (removed - excess - mean * known)
    return parts + torch.stack([mean, excess + doubtful])
