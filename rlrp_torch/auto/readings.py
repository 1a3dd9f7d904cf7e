"""What `WeightNetwork` sees of an image, none of which changes with its units.

Stored networks were trained on these, so they never change.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from rlrp_torch._support.tensors import tiny, white_noise
from rlrp_torch.auto.censoring import without_outliers
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.features import compressed
from rlrp_torch.noise.units import Units
from rlrp_torch.operators import (
    Mask,
    Operator,
    first_guess,
    gradient,
    is_built_in,
    known_pixels,
    norm_bound,
    pixel_weights,
)
from rlrp_torch.operators.neighbourhoods import local_mean
from rlrp_torch.operators.statistics import middle

#: The number of facts, and that of the maps at each size, from the full one down by halves.
FACTS, MAPS = 18, (9, 11, 7, 7)
#: The first maps of each size are slopes: in grey and in colour, as they are and smoothed.
SLOPES = 4
_FINEST = SLOPES + 2  # The place of the finest detail, after the slopes and the gradient.
_MULTIPLE = 2 ** (len(MAPS) - 1)
# Logarithms are taken of a share plus this much.
_LEAST_SHARE = 0.02
# In contrasts: the faintest detail that counts, and how far from the median a value is cut off.
_FAINTEST, _REACH = 0.015, 100.0
# A material shades all channels alike, so a fainter change of colour marks an outline.
_COLOUR_GAIN = 4.0


class Seen(NamedTuple):
    """An observation whose channels share one unit, and what was measured on it."""

    observed: Tensor
    operator: Operator
    noise: Noise
    contrast: Tensor

    @classmethod
    def in_common(cls, units: Units, operator: Operator, noise: Noise, contrast: Tensor) -> Self:
        """From the noise and the contrast in the channels' own units."""
        noise = noise.map(lambda size: size / units.gain)
        return cls(units.observed, operator, noise, units.contrast(contrast))


class Reading(NamedTuple):
    """The network's inputs, and what its outputs are multiples of.

    Attributes:
        facts: (N, FACTS), each of about unit size.
        maps: (N, MAPS[k], H / 2ᵏ, W / 2ᵏ), padded to a multiple.
        force: How hard the noise pulls on each pixel, beyond what the picture's detail does.
        clarity: From 0 where noise is all of the fine detail to 1 for a clean image.
        sharpness: The share of the noise that passes a blur.
        gain: A bound on ‖Φ‖.
    """

    facts: Tensor
    maps: list[Tensor]
    force: Tensor
    clarity: Tensor
    sharpness: Tensor
    gain: Tensor


def read(seen: Seen) -> Reading:
    observed, operator, noise, contrast = seen
    assert noise.outliers is not None
    like = observed if is_built_in(operator) else operator.A_adjoint(observed)
    gain = norm_bound(operator, like).clamp_min(tiny(observed))
    known = known_pixels(operator, observed)
    kept = torch.ones_like(gain) if known is None else _mean(known.to(observed.dtype))
    # Beyond what a mask takes away, an operator passes less noise only by losing detail.
    sharpness = torch.ones_like(gain)
    if pixel_weights(operator, observed) is None:
        sharpness = (_noise_passed(operator, observed, like, gain) / kept**0.5).clamp_max(1)
    # A channel counts in proportion to its noise, so that an empty one does not count.
    shares = noise.by_channel + _LEAST_SHARE * noise.overall + tiny(observed)
    shares = shares / _mean(shares)
    prominence, level = _mean(shares * noise.prominence), noise.level / contrast + _LEAST_SHARE / 10
    outliers = noise.outliers if known is None else noise.outliers * known
    colour = 1 - 1 / observed.shape[1]
    facts = [
        _mean(shares * level).log().clamp_max(0) / 2 + 1.5,
        3 * prominence - 1.5,
        (prominence + _LEAST_SHARE).log() / 2 + 0.5,
        -(1 - prominence + _LEAST_SHARE).log() / 1.5 - 0.5,
        (1 - prominence) ** 4,
        2 * _mean(shares * noise.grain).log(),
        _mean(shares * (level / _mean(shares * level)) ** 4).log() / 2,
        1.5 * noise.tails,
        4 * _mean(outliers).sqrt(),
        torch.full_like(gain, 1.5 * colour),
        1.5 * colour * noise.shared,
        2 * (1 - kept),
        -sharpness.log(),
        1 - sharpness**4,
    ]
    force = noise.level * (prominence * sharpness**0.75 * noise.grain**0.5)
    maps, finest = _maps(seen)
    stacked = torch.cat(torch.broadcast_tensors(*facts, *_moments(finest)), 1).flatten(1)
    return Reading(stacked, maps, force, (1 - prominence) ** 2, sharpness, gain)


def _moments(finest: Tensor) -> list[Tensor]:
    """The finest detail's size, skew and correlations, which tell noise from texture."""
    energy = _mean(finest.square()) + _LEAST_SHARE
    down, across = (_mean(finest * finest.roll(1, dim)) / energy for dim in (2, 3))
    skew = _mean(finest * finest.abs()) / energy
    return [energy.log() + 1, 6 * skew, 3 * (down + across), 4 * (down - across).square()]


def _maps(seen: Seen) -> tuple[list[Tensor], Tensor]:
    """The maps, and the grey's finest detail with its outliers."""
    observed, operator, noise, contrast = seen
    assert noise.outliers is not None and noise.detail is not None
    known = known_pixels(operator, observed)
    images = without_outliers(observed, operator, noise.outliers)
    spikes = ((observed - images) / contrast).clamp(-_REACH, _REACH)
    images = (images - middle(observed, operator, by_channel=True)) / contrast
    images = images.clamp(-_REACH, _REACH)
    if known is not None:
        images = first_guess(Mask(known), images * known)
    margins = 0, -images.shape[-1] % _MULTIPLE, 0, -images.shape[-2] % _MULTIPLE

    def padded(maps: Tensor) -> Tensor:
        return pad(maps, margins, "replicate") if any(margins) else maps

    def in_grey(maps: Tensor) -> Tensor:
        return padded(maps.mean(1, keepdim=True).expand(len(images), 1, *observed.shape[2:]))

    level, detail = ((in_grey(x) / contrast).clamp_max(_REACH) for x in (noise.level, noise.detail))
    # Slopes are measured against the local roughness, so faint and strong textures look alike.
    gain = (level.square() + detail.square() + _FAINTEST**2).rsqrt()
    missing = torch.zeros_like(gain) if known is None else in_grey((~known).to(gain))
    images, maps, spikes = padded(images), [], compressed(in_grey(spikes) * gain)
    sizes = [(avg_pool2d(x, 2) + _FAINTEST / 5).log() / 1.5 + 2.3 for x in (level, detail)]
    sizes += [avg_pool2d(level * gain, 2), compressed(2 * avg_pool2d(images, 2).mean(1, True))]
    for more in ([2 * in_grey(noise.outliers), missing], sizes, [], []):
        smooth = local_mean(images)
        maps.append(torch.cat([*_structure(images, smooth, gain), *more], 1))
        images, gain = (avg_pool2d(x, 2, ceil_mode=True) for x in (smooth, gain))
    return maps, maps[0][:, _FINEST, None] + spikes


def _structure(images: Tensor, smooth: Tensor, gain: Tensor) -> list[Tensor]:
    """The slopes, and with their signs the grey's gradient and its finest detail."""
    slopes, greys = [], []
    for each, factor in ((images, gain), (smooth, 2 * gain)):
        field = gradient(each, "reflect")
        grey = field.mean(2, keepdim=True)
        squares = grey.square().sum(1), _COLOUR_GAIN**2 * _colour_change(field, grey)
        slopes += [(square * factor.square()).log1p_() / 2 - 0.5 for square in squares]
        greys.append(grey)
    detail = (images - smooth).mean(1, keepdim=True)
    return [*slopes, compressed(torch.cat([greys[0][:, :, 0] / 2, detail], 1) * gain)]


def _colour_change(field: Tensor, grey: Tensor) -> Tensor:
    """The squared length of what a gradient has beside the usual mixture of the channels."""
    if field.shape[2] == 1:
        return torch.zeros_like(grey[:, 0])
    sample, over = field[..., ::3, ::3], (1, 3, 4)
    along = (sample * grey[..., ::3, ::3].sign()).mean(over, keepdim=True) + _FAINTEST / 10
    mixture = along / along.mean(2, keepdim=True)
    return torch.addcmul(field, mixture, grey, value=-1).square_().sum(1).mean(1, keepdim=True)


def _noise_passed(operator: Operator, observed: Tensor, like: Tensor, gain: Tensor) -> Tensor:
    """The share of ‖Φ‖ by which a measurement's noise reaches the image through Φᵀ."""
    white = white_noise(observed)
    reached = operator.A_adjoint(white.expand_as(observed).contiguous())
    energy = _mean(reached.square()) * (like.numel() / observed.numel()) / _mean(white[None] ** 2)
    return (energy.sqrt() / gain).clamp(0.02, 1)


def _mean(images: Tensor) -> Tensor:
    return images.mean((1, 2, 3), keepdim=True)
