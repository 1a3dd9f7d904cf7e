"""Fixed steps after a learned solver, which hold its result to what is known of the noise."""

import torch
from torch import Tensor

from rlrp_torch._stored.tails import tails_of_removed
from rlrp_torch._support.tensors import has_values
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators.statistics import ramp
from rlrp_torch.unrolled.network.filters import background
from rlrp_torch.unrolled.network.stated import shrunk

#: From these tails on, whatever stands far out is noise.
HEAVY = 0.5
# Gaussian noise does not reach this many levels.
_LARGEST_NOISE = 5.0
# Between these prominences, noise disappears into the picture's own detail.
_HIDDEN = (0.35, 0.1)
# The widths and the shares of the contrast from which grain is wide and faint, as after JPEG.
_WIDE, _FAINT, _UNSEEN_LEVELS = (1.8, 2.1), (0.06, 0.03), 1.5


def without_unseen_grain(parts: Tensor, contrast: Tensor, noise: Noise) -> Tensor:
    """A cartoon stacked on a texture, shrunk further if the grain is faint and wide.

    Such grain has been through JPEG, which erases some in the calm regions where it is measured.
    """
    wide = ramp(noise.grain.mean(1, keepdim=True), *_WIDE)
    faint = ramp(noise.by_channel / contrast, *_FAINT)
    return shrunk(parts, _UNSEEN_LEVELS * wide * faint * noise.prominence * noise.level)


def in_range(parts: Tensor) -> Tensor:
    """The cartoon held to the range of the restored image, which it may leave where that clips."""
    restored = parts.sum(0)
    cartoon = parts[0].clamp(restored.amin((1, 2, 3), True), restored.amax((1, 2, 3), True))
    return torch.stack([cartoon, restored - cartoon])


def guarded(parts: Tensor, observed: Tensor, known: Tensor, noise: Noise) -> Tensor:
    """The same two, with what cannot have been light-tailed noise given back.

    That is whatever stands too far out, as thin lines and stars do, and any local mean, which rare
    photons would lose. Where detail hides the noise, removing any is more likely to harm than help.
    `known` is one at the observed pixels, and zero elsewhere.
    """
    if has_values(parts) and (noise.tails >= HEAVY).all():
        return parts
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
