"""Where a stack's restored mixtures are better than its planes restored alone.

Let a plane y have the results a alone and m from the mixtures. By Stein's lemma, the error of
a + t(m - a) is least at t = (⟨y - a, m - a⟩ + cov(a, y) - cov(m, y)) / |m - a|², and any t below
twice that is no worse than a. So the covariances, which are the noise that each result lets
through, need only be known roughly. Images are (T, 1, H, W), centred, with unit noise.
"""

import math

from torch import Tensor
from torch.nn.functional import interpolate, pad

from rlrp_torch._support.order import median
from rlrp_torch._support.tensors import tiny
from rlrp_torch.operators.neighbourhoods import area_mean, gaussian_mean, local_mean, local_median
from rlrp_torch.operators.statistics import ramp
from rlrp_torch.wrappers.sharing import LOUDEST, block_cosines, deviation, mixed

# The widths of Gaussian windows, in pixels. The nearest lowers t only beyond its standard errors.
_NEAR, _CLOSE, _WIDE, _STANDARD_ERRORS = 1, 2.5, 4, 3.5
# Between these deviations of the remainder's size from the noise's, t falls by up to the last.
_USUAL_EXCESS, _CLEAR_EXCESS, _DOUBT = 1.5, 3.5, 0.5
# The estimate of t scatters. It counts as 0 up to half the share of noise that mixing leaves, and
# as 1 from this much above that.
_SURE = 0.55
# A plane is left alone if the mixtures let through the first share of what it does alone.
_NO_SAVING, _CLEAR_SAVING = 0.8, 0.65
# Cosines with less than this share of the noise's variance say little about a method's gain.
_QUIET = 0.1
# Sizes, in units of the noise.
_NEGLIGIBLE, _FLAT, _LARGE = 1e-6, 1e-4, 3


def share_of_mixtures(
    raw: Tensor, tamed: Tensor, known: Tensor, alone: Tensor, basis: Tensor, restored: Tensor
) -> Tensor:
    """t at each pixel. `tamed` is `raw` without outliers, and `restored` are its mixtures."""
    together = mixed(basis, restored)
    # A flat fill, such as a border or a clipped region, has no noise to measure.
    remainder = (tamed - together) * known * ((raw - local_mean(raw)).abs() > _FLAT)
    spectrum, variance = _noise_in(remainder, known.to(raw))
    by_alone = _passed(tamed, alone, spectrum)
    by_mixture = _passed(mixed(basis.mT, tamed), restored, spectrum.mean(0, keepdim=True))
    by_mixtures = mixed(basis.square(), by_mixture)
    saved, variance = (
        interpolate(x, raw.shape[2:], mode="bilinear") * known
        for x in (variance * (by_alone - by_mixtures), variance)
    )

    # A patch that the plane alone keeps is no outlier, even if the other planes lack it.
    patches = local_median(alone - together) + together
    observed = raw.clamp(tamed.minimum(patches), tamed.maximum(patches))
    change = (together - alone) * known
    gain, cost = (observed - alone) * change + saved, change.square()
    # A window dilutes a misfit with what lies around it, so a loud remainder counts against it too.
    excess = _around(remainder.abs(), _CLOSE) / _around((variance * 2 / math.pi).sqrt(), _CLOSE) - 1
    excess /= deviation(excess.flatten(1)).view(-1, 1, 1, 1)
    gain -= _DOUBT * ramp(excess, _USUAL_EXCESS, _CLEAR_EXCESS) * cost

    near = _around(cost, _NEAR)
    error = (4 * math.pi * _NEAR**2 * near).rsqrt()
    for_specks = _around(gain, _NEAR) / near + _STANDARD_ERRORS * error
    ratio = by_mixtures.mean((2, 3), keepdim=True) / by_alone.mean((2, 3), keepdim=True)
    share = for_specks.minimum(_around(gain, _WIDE) / _around(cost, _WIDE)) - ratio / 2
    # In a hole a plane alone can only guess. If the mixtures suit it, a large change mends that.
    suited = ramp(share, 0, _SURE).mean((2, 3), keepdim=True)
    share += suited.square() * ramp((together - alone).abs(), 0, _LARGE) * ~known
    return ramp(share, 0, _SURE) * ramp(ratio, _NO_SAVING, _CLEAR_SAVING)


def _noise_in(remainder: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The variance of each plane's block cosines, and of the known pixels in each of its blocks."""
    waves = block_cosines(remainder)
    spectrum = deviation(waves.flatten(2, 3).movedim(2, -1)).square() + _NEGLIGIBLE
    power, count = (area_mean(x, waves.shape[2:4]) for x in (remainder.square(), known))
    power = power / count
    # Medians, within each plane and then through the planes, leave out what moves.
    usual = median(power.where(power > 0, math.nan).flatten(1)).view(-1, 1, 1, 1)
    variance = (usual * median((power / usual).movedim(0, -1))).nan_to_num(0)
    return spectrum[:, :, None, None], variance.minimum(LOUDEST / known.mean((2, 3), keepdim=True))


def _passed(observed: Tensor, restored: Tensor, spectrum: Tensor) -> Tensor:
    """The share of each block's noise that a method let through, from its gains on the cosines."""
    seen, kept = block_cosines(observed), block_cosines(restored)
    weights = spectrum * seen / (seen.square() + _QUIET * spectrum)
    kept, seen = ((weights * x).sum((-2, -1)) for x in (kept, seen))
    return (kept / (seen + tiny(seen))).clamp(0, 1)


def _around(values: Tensor, width: float) -> Tensor:
    """A Gaussian mean that is never zero, in which the outermost pixels count only once."""
    return gaussian_mean(pad(values, (2, 2, 2, 2)), width)[..., 2:-2, 2:-2] + _NEGLIGIBLE
