"""The weights and the prior for an image's stripes.

The objective is a posterior, times the noise's variance. The picture's slopes are Laplacian, with
a scale that is measured around each pixel, so flat regions have most say in what a column's stripe
is. The stripes are Gaussian, with the variances that `survey` finds.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from rlrp_torch._support.order import median
from rlrp_torch._support.tensors import has_values
from rlrp_torch.auto.readings import Seen
from rlrp_torch.auto.stripe_survey import Survey, survey
from rlrp_torch.operators import Identity, first_guess
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.operators.statistics import channel_contrast, hide_unknown, middle
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.solvers.result import Weights
from rlrp_torch.terms.stripes import Columns, FittedStripes, Stripes, cosine_shares

_LEAST_SIDE = 4
# Slopes are far from independent: in a column this long, each counts as this share of one.
_LONG_COLUMN, _EVIDENCE = 256, 0.04
# The least noise and the least scale of the slopes, over the contrast.
_LEAST_NOISE, _LEAST_SLOPE = 0.004, 0.01
# A few pixels measure that scale roughly, so only this power of its ratio to the usual one counts.
_USUAL_SLOPE, _LOCALITY = 0.025, 0.7
# Over a shorter column or stripe they count for more, by this power of the ratio.
_SHORTNESS = 0.75
# An upright edge belongs to the picture as far as it exceeds this many deviations of the stripes.
_TALLEST_STRIPE = 2.5
# An erratic column is all but free, so that its neighbours fill it.
_ERRATIC_FREEDOM = 100
# In contrasts. A gain that followed the few stars of a dark sky would explain them away.
_BRIGHTEST = 2
# The contrast counts as at most this many median deviations, and is cut by at most that factor.
_GROUNDS = 20
_WIDEST_C = 1e3


class _Picture(NamedTuple):
    """Centred images of unit contrast: with NaN in their holes, with those filled, and smoothed."""

    seen: Tensor
    filled: Tensor
    brightness: Tensor
    live: Tensor

    @classmethod
    def of(cls, seen: Tensor, filled: Tensor) -> "_Picture":
        """A stripe does not show where the sensor saturates, but a dead column is no such place."""
        live = (filled > filled.amin((2, 3), True)) & (filled < filled.amax((2, 3), True))
        beside = pad(live, (1, 1))
        live = live | (beside[..., 2:] & beside[..., :-2])
        return cls(seen, filled, gaussian_mean(filled.clamp(-_BRIGHTEST, _BRIGHTEST), 1.5), live)


def choose_for_stripes(prior: Stripes, terms: Terms, seen: Seen) -> tuple[Weights, FittedStripes]:
    """τ as a map, and the covariance of each column or row."""
    image = first_guess(seen.operator, seen.observed)
    if min(image.shape[-2:]) < _LEAST_SIDE:
        raise ValueError(f"stripes cannot be measured in an image of {tuple(image.shape[-2:])}")
    observed, operator = seen.observed, seen.operator
    if observed.shape != image.shape:
        observed, operator = image, Identity()
    unit, centre = channel_contrast(observed, operator), middle(observed, operator, by_channel=True)
    # Bright objects on a dark ground must not set the unit, or the ground's stripes look slight.
    ground = median((hide_unknown(observed, operator) - centre).abs().flatten(2))[..., None, None]
    unit = (_GROUNDS * ground.nan_to_num(0)).clamp(unit / _GROUNDS, unit)
    images = [(x - centre) / unit for x in (hide_unknown(observed, operator), image)]
    strength = None if prior.strength is None else prior.strength / unit
    views, turned = _directions(prior, images, strength)

    noise = ((seen.noise.by_channel / unit).square() + _LEAST_NOISE**2).sqrt()
    scales = [_turn(_slope_scale(*view), rows) for rows, view in views.items()]
    tau = unit * noise.square() / torch.where(turned, scales[-1], scales[0]).maximum(noise)
    if terms.variation.coupled:
        tau = tau.mean(1, keepdim=True) * unit.shape[1] ** 0.5
    # Only μ over the variances matters to the result, so μ is free to suit the steps.
    mu = tau.mean((1, 2, 3), keepdim=True) * prior.noise_norm(image.shape)
    lines = {rows: _columns(*view, mu / noise.square()) for rows, view in views.items()}
    c = terms.loss.width * unit * noise / seen.noise.tails.clamp_min(1 / _WIDEST_C)
    return Weights(tau, mu, c), FittedStripes(lines.get(False), lines.get(True), turned)


def _directions(
    prior: Stripes, images: list[Tensor], strength: Tensor | None
) -> tuple[dict[bool, tuple[_Picture, Survey]], Tensor]:
    """The surveys that some image needs, by whether they are of rows; and which images are."""
    views = {}
    for rows in (False, True) if prior.direction is None else (prior.direction == "rows",):
        picture = _Picture.of(*(_turn(x, rows) for x in images))
        views[rows] = picture, survey(picture.seen, picture.live, picture.brightness, prior.length)
    powers = [found.power(picture.brightness) for picture, found in views.values()]
    turned = powers[-1] > powers[0]
    if len(views) == 2 and has_values(turned):
        views = {rows: views[rows] for rows in sorted(set(turned.flatten().tolist()))}
    if strength is not None:
        views = {rows: (view[0], _stated(*view, strength)) for rows, view in views.items()}
    return views, turned


def _stated(picture: _Picture, found: Survey, strength: Tensor) -> Survey:
    """The ordinary columns' stripes at this strength. If none were found, they are offsets."""
    measured = found.usual_variance(picture.brightness).mean((2, 3), keepdim=True)
    common = found.common + pad((measured == 0).to(measured), (0, 0, 0, len(found.lengths) - 1))
    factor = strength.square() / torch.where(measured > 0, measured, 1)
    return replace(found, common=factor * common, gain=factor * found.gain)


def _evidence(height: int) -> float:
    return _EVIDENCE * max(_LONG_COLUMN / height, 1) ** _SHORTNESS


def _slope_scale(picture: _Picture, found: Survey) -> Tensor:
    """The size of the picture's own slopes around each pixel, from what stripes do not change."""
    down = picture.filled.diff(dim=-2)
    change = down.abs() + pad(down.diff(dim=-1).abs(), (0, 1, 0, 0), "replicate")
    usual = gaussian_mean(pad(change, (0, 0, 0, 1), "replicate") / 2.4, 0.5)
    edges = interpolate(found.edges, usual.shape[-2:], mode="bilinear")
    edges = edges - _TALLEST_STRIPE * found.usual_variance(picture.brightness).sqrt()
    # A straight edge is one event, however long, and so must not cost its height at every row.
    edges = 0.6 * _evidence(usual.shape[-2]) * usual.shape[-2] * edges.clamp_min(0)
    usual = (usual.square() + _LEAST_SLOPE**2).sqrt()
    scale = _USUAL_SLOPE * (usual / _USUAL_SLOPE) ** _LOCALITY + edges + ~picture.live
    # A bad column has far to go, so its steps to both sides must pull on it whatever lies there.
    bad = found.erratic + pad(found.erratic[..., 1:], (0, 1)) > 0
    return torch.where(bad, scale.clamp_max(_USUAL_SLOPE), scale)


def _columns(picture: _Picture, found: Survey, factor: Tensor) -> Columns:
    """The covariance that the survey found, times `factor`."""
    height = picture.filled.shape[-2]
    factor = factor * _evidence(height)
    shares = cosine_shares(height, found.lengths, factor)
    boosts = [max(height / length, 1) ** _SHORTNESS for length in found.lengths]
    variances = shares @ (found.common * factor.new_tensor(boosts)[:, None])
    variances = variances + 2 * shares[:, :1] * found.bold + shares[:, -1:] * found.erratic
    # A bold column may owe its offset to its gain.
    gain = (factor * (found.gain + found.bold / 2)).sqrt() * (picture.brightness - found.pivot)
    columns = Columns.of(height, factor * variances, factor * _ERRATIC_FREEDOM * found.erratic)
    return columns.following(gain, picture.live.to(gain))


def _turn(images: Tensor, rows: bool) -> Tensor:
    return images.mT.contiguous() if rows else images
