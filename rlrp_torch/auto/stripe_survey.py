"""Measure the stripes that run down an image's columns.

Columns are cut into segments, and the picture into blocks of one segment by a few dozen columns.
A sensor's stripes differ from the picture's own upright lines in three ways: neighbours are
independent, they show in the calmest blocks too, and they go on from segment to segment.
Images have unit contrast, and NaN where they are unknown.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from rlrp_torch._support.order import medians_of, quantile
from rlrp_torch._support.tensors import tiny
from rlrp_torch.terms.spectral import factorise

_FEWEST_SEGMENTS, _MOST_SEGMENTS, _SEGMENT_ROWS, _BLOCK_COLUMNS = 4, 32, 8, 32
# The lengths that are tried for stripes that fade, in segments.
_LENGTHS = (3, 7, 16)
_FAINTEST = 1e-4
# A kind of stripe must lower the fit's χ² by this much, and by this share of what all kinds do.
_LEAST_CHI_SQUARED, _LEAST_SHARE = 25, 0.01
# On an even ground a gain looks like an offset, so it must do better by this many such prices.
_GAIN_PRICE = 3
# In standard deviations: an outlier, an offset that stands out, and a column that strays from it.
_OUTLYING, _BOLD, _ERRATIC = 3, 3, 4
# A line that is plainly absent from this share of its column belongs to the picture.
_ABSENT = 0.15
# A column is stuck if it changes by less than this share of what its neighbours do.
_STUCK = 0.1
# A line's change, or its spread, is slight below this share of its height. Its change must also
# exceed this many deviations of the picture's own.
_SLIGHT, _JITTERS, _MAJORITY = 0.1, 1.3, 0.6


@dataclass(frozen=True)
class Survey:
    """The variances of an image's stripes.

    Attributes:
        lengths, common: lengths in pixels, and for each the variance (N, C, lengths, 1) of the
            stripes that all columns have.
        gain, pivot: the variance of the columns' gains, and the brightness that they leave alone.
        bold: (N, C, 1, W), the square of an offset that stands out among the others.
        erratic: (N, C, 1, W), the variance of a column that no offset can mend.
        edges: (N, C, segments, W), the height of the picture's own upright edges and lines.
    """

    lengths: tuple[float, ...]
    common: Tensor
    gain: Tensor
    pivot: Tensor
    bold: Tensor
    erratic: Tensor
    edges: Tensor

    def usual_variance(self, brightness: Tensor) -> Tensor:
        """That of the stripes in an ordinary column, at each pixel."""
        return self.common.sum(-2, keepdim=True) + self.gain * (brightness - self.pivot).square()

    def power(self, brightness: Tensor) -> Tensor:
        """The mean variance (N, 1, 1, 1) of all stripes."""
        return (self.usual_variance(brightness) + self.bold + self.erratic).mean((1, 2, 3), True)


def survey(images: Tensor, live: Tensor, brightness: Tensor, length: float | None) -> Survey:
    """`live` is false where the images saturate, and `length` is that of the stripes, if known."""
    height = images.shape[-2]
    count = min(max(height // _SEGMENT_ROWS, _FEWEST_SEGMENTS), _MOST_SEGMENTS, height)
    rows = height // count

    def segments(x: Tensor) -> Tensor:
        return x[..., : count * rows, :].unflatten(-2, (count, rows)).mT

    steps = quantile(segments(images.diff(dim=-1)), 0.5)
    # A second difference leaves little of the picture, and six times the variance of the stripes.
    curvature = pad(steps.diff(dim=-1), (1, 1), value=math.nan) / math.sqrt(6)
    curvature = torch.where(segments(live.to(images)).mean(-1) > 0.5, curvature, math.nan)

    # A median of five keeps an edge or a bar, and drops lines of one or two pixels.
    steps = steps.nan_to_num(0)
    profile, level = (pad(x.cumsum(-1), (1, 0)) for x in (steps, steps - _median_across(steps, 7)))
    departure = level - _median_across(level, 5)
    whole, bold, erratic = _bad_columns(departure, curvature, _stuck(images))
    smooth = pad(_median_across(profile, 5), (1, 2, 0, 0), "replicate")
    edges = (
        (smooth[..., 3:] - smooth[..., :-3]).abs().maximum(_widened(departure.abs() * ~whole, 1))
    )

    blocks = _blocks(torch.where(_widened(bold + erratic, 1) > 0, math.nan, curvature))
    lengths = (math.inf, *(rows * n for n in _LENGTHS)) if length is None else (length,)
    brightness = _blocks(segments(brightness).mean(-1)).nanmean(-1).nan_to_num(0)
    common = _common_stripes(blocks, brightness, [max(n / rows, 1) for n in lengths])
    return Survey(lengths, *common, bold, erratic, edges * (_widened(erratic, 3) == 0))


def _common_stripes(
    blocks: Tensor, brightness: Tensor, lengths: list[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """Fit the covariance between the segments of a column, trusting calm blocks most."""
    bound = _OUTLYING * _spread(blocks).nan_to_num(1).clamp_min(_FAINTEST)
    values = blocks.clamp(-bound, bound).nan_to_num(0).transpose(-2, -3)
    known = (~blocks.isnan()).to(blocks).transpose(-2, -3)
    pairs = known @ known.mT
    covariance = values @ values.mT / pairs.clamp_min(1)
    power = covariance.diagonal(dim1=-2, dim2=-1) + _FAINTEST**2
    typical = quantile(torch.where(known.sum(-1) > 0, power, math.nan).flatten(2), 0.5)
    power = power + 0.1 * typical.nan_to_num(1)[..., None, None]  # No one block may decide.
    index = torch.arange(blocks.shape[-3], dtype=blocks.dtype, device=blocks.device)
    lag = index[:, None] - index
    trust = (pairs * (lag > 0) / (power[..., :, None] * power[..., None, :])).sqrt()[:, :, None]

    # Gains about a few pivots mix to gains about any, with an offset. Black is the likeliest.
    dark, bright = brightness.amin((2, 3), True), brightness.amax((2, 3), True)
    pivots = torch.cat([dark - 1, dark - 0.07, (dark + bright) / 2, bright], -2)
    lever = brightness.mT[:, :, None] - pivots[..., None]
    fading = torch.stack([(lag / n).square().neg().exp() for n in lengths])[:, None]
    shapes = torch.cat([trust * fading, trust * lever[..., :, None] * lever[..., None, :]], 2)
    found = _best_subset(
        shapes.flatten(3), (trust * covariance[:, :, None]).flatten(3), len(lengths)
    )
    common, gains = found.split([len(lengths), pivots.shape[-2]], -2)
    gain = gains.sum(-2, keepdim=True)
    pivot = (gains * pivots).sum(-2, keepdim=True) / gain.clamp_min(tiny(gain))
    offset = (gains * (pivots - pivot).square()).sum(-2, keepdim=True)
    return common + pad(offset, (0, 0, 0, len(lengths) - 1)), gain, pivot


def _best_subset(shapes: Tensor, target: Tensor, plain: int) -> Tensor:
    """Non-negative amounts (..., shapes, 1), by least squares over every subset of the shapes.

    The first `plain` shapes are offsets, and the others are gains.
    """
    norms = torch.linalg.vector_norm(shapes, dim=-1, keepdim=True).clamp_min(tiny(shapes))
    shapes = shapes / norms
    gram, right = (shapes @ shapes.mT)[..., None, :, :], target @ shapes.mT
    bits = torch.arange(shapes.shape[-2], device=shapes.device)
    subsets = (torch.arange(2 ** len(bits), device=shapes.device)[:, None] >> bits & 1).to(shapes)
    systems = gram * subsets[:, None] * subsets[..., None] + torch.diag_embed(1 + 1e-5 - subsets)
    inverses = factorise(torch.linalg.inv, systems)[0]
    amounts = (inverses @ (right * subsets)[..., None]).clamp_min(0)
    explained = (amounts * (2 * right[..., None] - gram @ amounts)).sum((-2, -1))
    price = _LEAST_CHI_SQUARED + _LEAST_SHARE * explained.amax(-1, keepdim=True)
    prices = price * (subsets.sum(-1) + _GAIN_PRICE * subsets[:, plain:].sum(-1))
    best = (explained - prices).argmax(-1)
    return amounts.take_along_dim(best[..., None, None, None], -3)[..., 0, :, :] / norms


def _bad_columns(
    departure: Tensor, curvature: Tensor, stuck: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Which columns depart from their neighbours throughout, and `Survey`'s bold and erratic."""
    noise, jitter = _local_spread(curvature), _local_spread(curvature - _median_down(curvature))
    trust = noise**-2
    trust = trust / trust.sum(-2, keepdim=True).clamp_min(tiny(trust))

    def mean(values: Tensor) -> Tensor:
        return (trust * values).sum(-2, keepdim=True)

    offset, size = mean(departure), departure.abs()
    absent = ((size < 2.5 * noise) & (size + 2 * jitter < 0.6 * mean(size))).to(trust)
    whole = stuck | (torch.maximum(mean(absent), absent.mean(-2, keepdim=True)) < _ABSENT)
    usual = quantile(offset.abs(), 0.75)[..., None] / 0.8
    bold = (offset.square() - (_BOLD * usual).square()).clamp_min(0)
    scatter = departure - _median_down(departure)
    wild = _median_down(scatter.abs() / jitter) > _ERRATIC
    # A line of the picture that slants across the column makes its neighbours stray too.
    variance = scatter.square().mean(-2, keepdim=True)
    alone = variance > _ERRATIC**2 * _beside(variance)
    # A line that came through the lens spreads to a neighbour, and changes along its length.
    # So do a few of many bad columns, by chance, so such lines must have most of the power.
    steady = (_SLIGHT * offset.abs()).maximum(_JITTERS * mean(jitter.nan_to_num(posinf=0)))
    drawn = (mean(scatter.abs()) > steady) & (_beside(offset.abs()) > _SLIGHT * offset.abs())
    drawn = drawn & ~stuck & ~alone & (bold > 0)
    power = offset.square() * whole
    most = (power * drawn).sum(-1, keepdim=True) > _MAJORITY * power.sum(-1, keepdim=True)
    whole = whole & ~(drawn & most)
    erratic = torch.where(
        stuck, departure.square().mean(-2, keepdim=True), variance * (wild & alone)
    )
    return whole, bold * whole, erratic * whole


def _beside(values: Tensor) -> Tensor:
    """The greater of each column's two neighbours."""
    wide = pad(values, (1, 1))
    return torch.maximum(wide[..., 2:], wide[..., :-2])


def _stuck(images: Tensor) -> Tensor:
    change = images.diff(dim=-2).abs().nanmean(-2, keepdim=True)
    return change < _STUCK * _median_across(change, 5)


def _blocks(values: Tensor) -> Tensor:
    """(..., W) as (..., blocks, columns of a block), filled up with NaN."""
    count = max(values.shape[-1] // _BLOCK_COLUMNS, 1)
    return pad(values, (0, -values.shape[-1] % count), value=math.nan).unflatten(-1, (count, -1))


def _spread(blocks: Tensor) -> Tensor:
    """A robust standard deviation of each block."""
    return quantile(blocks.abs(), 0.5)[..., None] / 0.6745


def _local_spread(values: Tensor) -> Tensor:
    """The spread of the block in which each value lies; infinite where that is empty."""
    blocks = _blocks(values)
    spread = _spread(blocks)
    floor = 0.3 * quantile(spread.flatten(2), 0.5)[..., None, None, None] + _FAINTEST
    spread = torch.hypot(spread, floor).nan_to_num(math.inf)
    return spread.expand_as(blocks).flatten(-2)[..., : values.shape[-1]]


def _median_across(values: Tensor, width: int) -> Tensor:
    wide = pad(values, (width // 2, width // 2), value=math.nan)
    return torch.lerp(*medians_of(wide.unfold(-1, width, 1).unbind(-1)), 0.5)


def _median_down(values: Tensor) -> Tensor:
    return quantile(values.mT, 0.5)[..., None, :]


def _widened(values: Tensor, reach: int) -> Tensor:
    return max_pool2d(values, (1, 2 * reach + 1), 1, (0, reach))
