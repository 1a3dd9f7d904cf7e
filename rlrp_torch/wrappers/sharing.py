"""What the planes of a stack have in common. Planes are (T, 1, H, W), centred, with unit noise."""

import math

import torch
from torch import Tensor

from rlrp_torch._support.order import median, quantile
from rlrp_torch._support.tensors import full_precision, tiny, widest_float
from rlrp_torch.operators.fourier import cosines
from rlrp_torch.operators.neighbourhoods import gaussian_mean, local_mean, local_median
from rlrp_torch.terms.spectral import factorise, safe_route, spectrum_of, svt

# The robust fit's thresholds, over the noise's largest singular value. They start high, so that
# the first filling of a hole does not become a component.
_THRESHOLDS = (4, 3, 2.2, 1.7, 1.3, 1, 1, 1)
# In units of the noise: the width of Cauchy's loss, the least median of a patch that is no noise,
# and the threshold of the simple denoiser.
_CAUCHY_WIDTH, _LEAST_PATCH, _GARROTE = 1.6, 1.5, 2.5
_BLOCK, _SMOOTHING = 8, 0.7
#: More than this variance in one place is content, and not noise that varies over the image.
LOUDEST = 3
# Values below this share of the mean size belong to a flat fill.
_FLAT = 1e-3
# One plane's own estimate of its noise may be too low by this factor.
_DOUBT = 2.5
# A plane whose noise the others predict to within this share is a copy or a mixture of them.
_COPIED = 1 / 3
# At this factor on its noise, much of a plane is a component of its own.
_MOST_BROUGHT = 1.6
# A component counts if it is this far above the noise's, or if denoising it gains this many
# standard errors over dropping it.
_ABOVE_EDGE, _SIGNIFICANT = 1.1, 4
# It is strong this far above the noise's, and it is empty if it has this share of the noise.
_STRONG, _EMPTY = 2, 0.1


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
    uncovered = level < finest_level(planes) / 2
    # With hardly more planes than components, the last component would pass for it.
    uncovered &= (brought < _MOST_BROUGHT).view_as(rough)
    believed = (uncovered | (level < _DOUBT * rough.maximum(rough.mean()))) & (
        level > _COPIED * rough
    )
    return torch.where(believed, level, rough)


def finest_level(planes: Tensor) -> Tensor:
    """A robust deviation (T, 1, 1, 1) of the finest quarter of the block cosines."""
    waves = block_cosines(planes)
    finest = waves[..., waves.shape[-2] // 2 :, waves.shape[-1] // 2 :]
    return deviation(finest.flatten(1)).view(-1, 1, 1, 1)


def completed(planes: Tensor, fit: Tensor, known: Tensor, tails: Tensor) -> Tensor:
    """The planes with their holes and outliers replaced, as a first `fit` becomes of low rank."""
    weights = known.to(planes)

    def pull(fit: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of Cauchy's loss, and its ratio to the residual."""
        residual = planes - fit
        # Detail that the fit lacks is no outlier: it comes in patches, and widens the loss there.
        around = local_mean(local_median(residual.abs() * weights))
        width = _CAUCHY_WIDTH * around.mul_(2).clamp_min_(1)
        trust = (residual * tails / width).square_().add_(1).reciprocal_().mul_(weights)
        return residual.mul_(trust), trust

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


def shared_mixtures(planes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The principal axes (T, rank) that hold more than noise, their noise, and a usual axis's.

    The last is far below 1 if the planes share their noise.
    """
    # Smoothing lowers the noise more than the content, so that it sways the axes less.
    smooth = gaussian_mean(planes, _SMOOTHING).flatten(1)
    vectors = spectrum_of(smooth.mT, safe_route(planes))[1].to(planes)
    # A method treats a negative differently, so the signs must not be left to the device.
    vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    mixtures = mixed(vectors.mT, planes)
    values = torch.linalg.vector_norm(mixtures.flatten(1), dim=1)
    power, finest = block_cosines(mixtures).square_(), finest_level(mixtures).flatten()
    usual, edge = quantile(finest, 0.25), _noise_edge(planes)
    # Copies put their noise into fewer mixtures. It shows in those that have little detail.
    noise = (finest > _EMPTY).to(finest).mean().clamp_min(_EMPTY).rsqrt().expand_as(finest)
    noise = noise.maximum(finest / usual.clamp_min(1) * (values < _STRONG * edge))
    # The faintest mixtures show where the noise is louder than on average, as between black bars.
    faintest = values.topk(len(values) // 4, largest=False).indices
    loudness = power[faintest].mean((0, -2, -1), keepdim=True).nan_to_num(1).clamp(1, LOUDEST)
    # What a garrote gains over dropping the mixture, by Stein's unbiased estimate.
    power = (power / loudness).flatten(1) / noise.square()[:, None]
    gains = power - 2 - _GARROTE**2 * (_GARROTE**2 + 2) / power
    gained = gains.where(power > _GARROTE**2, 0).sum(1) / math.sqrt(power.shape[1])
    useful = (values > _ABOVE_EDGE * edge * noise) | (gained > _SIGNIFICANT)
    return vectors[:, useful], noise[useful], usual


def mixed(matrix: Tensor, images: Tensor) -> Tensor:
    with full_precision(images):
        return (matrix @ images.flatten(1)).unflatten(1, images.shape[1:])


def deviation(values: Tensor) -> Tensor:
    """A robust deviation along the last dimension, heedless of a flat fill such as a border."""
    sizes = values.abs()
    sizes = sizes.where(sizes > _FLAT * sizes.mean(-1, keepdim=True), torch.nan)
    return median(sizes).nan_to_num(0) / 0.6745


def block_cosines(planes: Tensor) -> Tensor:
    """The cosine transform of each whole block, in the last two dimensions."""
    down, across = (cosines(min(side, _BLOCK), planes) for side in planes.shape[2:])
    blocks = planes.unfold(2, len(down), len(down)).unfold(3, len(across), len(across))
    return down @ blocks @ across.mT


def _noise_edge(planes: Tensor) -> float:
    """The largest singular value of unit noise."""
    return math.sqrt(len(planes)) + math.sqrt(planes[0].numel())
