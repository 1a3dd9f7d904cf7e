"""What the planes of a stack have in common. Planes are (T, 1, H, W), centred, with unit noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rlrp_torch._support.order import median
from rlrp_torch._support.tensors import tiny, widest_float
from rlrp_torch.operators.fourier import cosines
from rlrp_torch.operators.neighbourhoods import local_mean, local_median
from rlrp_torch.terms.spectral import factorise, safe_route, spectrum_of, svt

# The robust fit's thresholds, over the noise's largest singular value. They start high, so that
# the first filling of a hole does not become a component.
_THRESHOLDS = (4, 3, 2.2, 1.7, 1.3, 1, 1, 1)
# In units of the noise: the width of Cauchy's loss, the least median of a patch that is no noise,
# and the threshold of the simple denoiser.
_CAUCHY_WIDTH, _LEAST_PATCH, _GARROTE = 1.6, 1.5, 2.5
_BLOCK = 8
# One plane's own estimate of its noise may be too low by this factor.
_DOUBT = 2.5
# What a regression leaves is noise if its finest detail has this share of its deviation.
_WHITE = 0.8
# At this factor on its noise, a plane is mostly a component of its own.
_MOST_BROUGHT = 2.5
# A component counts if it is this far above the noise's, or if denoising it gains this many
# standard errors over dropping it.
_ABOVE_EDGE, _SIGNIFICANT = 1.1, 4
# Real methods gain more from an unmixed plane than the simple denoiser does, so a plane is mixed
# only to save this share of its risk. They also let through this share of a remainder's noise.
_LEAST_SAVING, _LEAKED = 0.15, 0.03


class Sharing(NamedTuple):
    """How to restore a stack.

    Attributes:
        basis: (T, rank), orthonormal mixtures of the planes, each to be restored as one image.
        shares: (T,), the planes that are built from those images.
        has_own: (T,), the planes whose remainder is restored too. That is all of a plane which
            shares nothing.
    """

    basis: Tensor
    shares: Tensor
    has_own: Tensor


def refined_level(planes: Tensor, rough: Tensor) -> Tensor:
    """The noise level (T, 1, 1, 1) of planes in any units, from a `rough` estimate of each.

    What a regression on the other planes leaves is a far more exact measure of the noise, but it
    includes whatever the plane alone holds. The median of its finest cosines leaves out most of
    that, and the rough estimate stands in where it does not.
    """
    rows = planes.flatten(1).to(widest_float(planes))
    count, pixels = rows.shape
    gram = rows @ rows.mT
    gram.diagonal().mul_(1 + 100 * torch.finfo(gram.dtype).eps).add_(tiny(planes))
    precision = factorise(torch.linalg.inv, gram)[0]
    own = precision.diagonal().abs()
    # The regression brings in the others' noise, by the squares of the partial correlations.
    brought = (precision.square() / own / own[:, None]).sum(1) - (count - 1) / pixels
    left = (own * brought.clamp_min(1) * max(pixels - count, 1)).rsqrt().to(rough).view_as(rough)
    residuals = ((precision / own.sqrt()[:, None]) @ rows).to(planes).view_as(planes)
    level = left * (_ABOVE_EDGE * math.sqrt(pixels) * finest_level(residuals)).clamp_max(1)
    # Noise that hides under a plane's detail shows once the other planes have explained that.
    uncovered = (level < finest_level(planes) / 2) | (level > _WHITE * left)
    # With hardly more planes than components, the last component would pass for it.
    uncovered &= (brought < _MOST_BROUGHT).view_as(rough)
    return torch.where(uncovered | (level < _DOUBT * rough), level, rough)


def finest_level(planes: Tensor) -> Tensor:
    """A robust deviation (T, 1, 1, 1) of the finest quarter of the block cosines."""
    waves = _block_cosines(planes)
    finest = waves[..., waves.shape[-2] // 2 :, waves.shape[-1] // 2 :]
    return median(finest.flatten(1).abs()).view(-1, 1, 1, 1) / 0.6745


def completed(planes: Tensor, known: Tensor, tails: Tensor) -> Tensor:
    """The planes with their holes and outliers replaced from a robust fit of low rank."""
    weights = known.to(planes)

    def pull(fit: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of Cauchy's loss, and its ratio to the residual."""
        residual = planes - fit
        # Detail that the fit lacks is no outlier: it comes in patches, and widens the loss there.
        around = local_mean(local_median(residual.abs() * weights))
        width = _CAUCHY_WIDTH * around.mul_(2).clamp_min_(1)
        trust = (residual * tails / width).square_().add_(1).reciprocal_().mul_(weights)
        return residual.mul_(trust), trust

    fit = local_median(planes)
    for factor in _THRESHOLDS:
        tamed = (fit + pull(fit)[0]).flatten(1)
        shared = svt(tamed, factor * _noise_edge(planes), unbiased=True).view_as(planes)
        # What one plane alone holds is no outlier if the pixels around it agree.
        own = local_median((planes - shared) * weights)
        fit = shared + own * (own.abs() > _LEAST_PATCH)
    # A Newton step gives back, at full strength, the faint components that the fit dropped.
    slope, trust = pull(fit)
    curvature = (trust * (2 * trust - 1)).sum((2, 3), keepdim=True)
    return fit + slope / (curvature / weights.sum((2, 3), keepdim=True)).clamp_min(0.3)


def best_sharing(planes: Tensor) -> Sharing:
    """The sharing of least risk, by Stein's unbiased estimate for a garrote on block cosines."""
    values, vectors = spectrum_of(planes.flatten(1).mT, safe_route(planes))
    waves, vectors = _block_cosines(planes).flatten(1), vectors.to(planes)
    count = waves.shape[1]
    mixed = vectors.mT @ waves
    removed, freedom = _shrinkage(mixed)
    gained = (mixed.square() - removed.square()).sum(1) - 2 * freedom
    useful = (values > _ABOVE_EDGE * _noise_edge(planes)) | (gained > _SIGNIFICANT * count**0.5)
    vectors, kept, freedom = vectors[:, useful], (mixed - removed)[useful], freedom[useful]

    alone = _denoised_risk(waves)
    alone = alone - _LEAST_SAVING * alone.abs()
    everyone = torch.ones_like(alone, dtype=torch.bool)
    options, risks = [Sharing(vectors[:, :0], ~everyone, everyone)], [alone.sum()]
    ranks = {math.ceil(len(kept) / 2**halved) for halved in range(len(kept).bit_length() + 1)}
    for rank in sorted(ranks - {0}):
        basis = vectors[:, :rank]
        remainder = waves - basis @ kept[:rank]
        dropped = remainder.square().sum(1) - count
        restored = _denoised_risk(remainder) + _LEAKED * count
        together = torch.minimum(dropped, restored) + 2 * basis.square() @ freedom[:rank]
        shares = together < alone
        options.append(Sharing(basis, shares, (restored < dropped) | ~shares))
        risks.append(torch.minimum(together, alone).sum())
    return options[int(torch.stack(risks).argmin())]


def _denoised_risk(waves: Tensor) -> Tensor:
    removed, freedom = _shrinkage(waves)
    return removed.square().sum(1) + 2 * freedom - waves.shape[1]


def _shrinkage(waves: Tensor) -> tuple[Tensor, Tensor]:
    """What the garrote takes from each coefficient, and its degrees of freedom in each row."""
    share = (_GARROTE / waves).square_()
    return waves * share.clamp_max(1), torch.where(share < 1, 1 + share, 0).sum(1)


def _block_cosines(planes: Tensor) -> Tensor:
    """The cosine transform of each whole block, in the last two dimensions."""
    down, across = (cosines(min(side, _BLOCK), planes) for side in planes.shape[2:])
    blocks = planes.unfold(2, len(down), len(down)).unfold(3, len(across), len(across))
    return down @ blocks @ across.mT


def _noise_edge(planes: Tensor) -> float:
    """The largest singular value of unit noise."""
    return math.sqrt(len(planes)) + math.sqrt(planes[0].numel())
