"""The second release's estimate, on which models of version 2 were trained."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from rlrp_torch._stored.blocks import CALM_SHARE, Blocks, sample_blocks
from rlrp_torch._stored.cells import LEAST, Cells, mean_where, mosaic
from rlrp_torch._stored.grain import LEVEL_RATIO, Grain, believed
from rlrp_torch._stored.tails import Ring, tails_of
from rlrp_torch._stored.variation import Variation
from rlrp_torch._support.checks import Weight
from rlrp_torch._support.tensors import full_precision, has_values
from rlrp_torch.noise.estimate import Noise, stated_level
from rlrp_torch.operators import Operator
from rlrp_torch.operators.statistics import channel_contrast, hide_unknown, middle, quantile, ramp

# When the lag doubles, the power of a picture's own detail grows by a factor between these: the
# first for fur or gravel, and the second for most photographs.
_PICTURE_GROWTH = (3.2, 7.8)
# However much the finest detail looks like the picture's own, this share is taken for noise.
_LEAST_NOISE_SHARE = 0.42
# Second differences of heavy-tailed noise read this much above its typical size.
_HEAVY_EXCESS = 0.3
# Fine grain in this share of the cells is what the tails are measured on.
_MOSTLY = 0.4
# A block needs this share of its observed pixels outside flat fills and the blank runs of a page.
_LIVELY = 0.9
_BLANK_RUN = 7
_USUAL_PROMINENCE = 0.7


def noise_of(observed: Tensor, operator: Operator, stated: Weight | Noise | None = None) -> Noise:
    """The noise of a checked batch. A `stated` level replaces the estimated level and grain."""
    if isinstance(stated, Noise):
        return stated.fitted_to(observed)
    with full_precision(observed):
        unit = channel_contrast(observed, operator)
        centre = middle(observed, operator, by_channel=True)
        seen = hide_unknown(observed, operator)

        def standard(images: Tensor) -> Tensor:
            # NaN must not meet the unit, whose gradient it would poison.
            return torch.where(images.isnan(), torch.nan, (images.nan_to_num(0) - centre) / unit)

        survey = _Survey(standard(mosaic(seen)))
        level = unit * survey.level[..., None]
        if not has_values(observed) or survey.variation.coefficients.any():
            level = level * survey.variation.over(standard(seen))
        prominence = survey.prominence(survey.level * survey.factors)
        found = Noise(level, survey.grain, survey.shared, survey.tails, prominence)
        if stated is None:
            return found
        level = stated_level(stated, observed)
        prominence = survey.prominence(level.mean((2, 3), keepdim=True)[..., 0] / unit[..., 0])
        return Noise(level, torch.ones_like(unit), found.shared, found.tails, prominence, found)


class _Survey:
    """The noise of images that are in units of their contrast, with NaN where unknown."""

    def __init__(self, images: Tensor) -> None:
        ring = Ring.of(images)
        lively = torch.where(ring.level_with(images), torch.nan, images)
        typical, impulses, grid = _block_levels(images, lively)
        self.cells = cells = Cells.of(lively, grid)
        at_1, at_2, at_4, _ = cells.roughness
        fine = Grain.fine(cells)

        def on_grid(values: Tensor) -> Tensor:
            return values.unflatten(-1, grid)

        grainy = (fine.share > _MOSTLY) & (fine.grainy > 0.5)
        local = torch.where(cells.valid, torch.maximum(at_1, at_2), 0).detach()
        local = torch.maximum(local, _calm(typical.detach()))
        local = interpolate(on_grid(local), images.shape[-2:], mode="nearest")
        self.tails = tails_of(images, ring, local, grainy[..., None])
        tails = self.tails[..., 0]
        grain, belief = believed(fine, Grain.coarse(cells), cells)
        belief = belief * typical.isfinite().any(-1, keepdim=True)

        is_white = cells.valid & (torch.maximum(at_2, at_4) < LEVEL_RATIO * at_1)
        chosen = torch.where(belief > 0.5, grain.chosen, is_white & (2 * typical > at_1))
        levels = torch.where(belief > 0.5, grain.roughness, typical.nan_to_num(0))
        self.variation = Variation.fit(*map(on_grid, (levels, cells.brightness, chosen)))
        self.factors = self.variation.at(on_grid(cells.brightness)).flatten(2)

        even = at_1 / self.factors
        calm = cells.valid & (even <= _calm(torch.where(cells.valid, even.detach(), torch.nan)))
        noise_share = _noise_share(cells, calm, tails)
        white = torch.maximum(
            noise_share * _calm(typical, self.factors), tails * _calm(impulses, self.factors)
        )
        spread = mean_where(grain.roughness / self.factors, grain.chosen)
        # Taking texture for grain costs more than the reverse, so a doubtful belief counts little.
        self.level = white + belief**3 * (spread / (1 + _HEAVY_EXCESS * tails) - white).relu()
        self.grain = (1 + belief * (grain.rise.clamp_min(1).sqrt() - 1))[..., None]
        noisy = (chosen | calm).any(1, keepdim=True)
        self.shared = mean_where(cells.agreement, noisy).clamp(0, 1)[..., None]

    def prominence(self, level: Tensor) -> Tensor:
        cells = self.cells
        found = mean_where((level / cells.roughness[2]).clamp_max(1), cells.valid)
        return torch.where(cells.valid.any(-1, keepdim=True), found, _USUAL_PROMINENCE)[..., None]


def _noise_share(cells: Cells, calm: Tensor, tails: Tensor) -> Tensor:
    """How much of the calm cells' finest roughness is noise, (N, C, 1).

    Noise is as rough at every lag, so any growth is the picture's own. Its pace from a lag of 2 to
    4 tells how much of the picture is left at 1. Heavy tails make that pace erratic.
    """
    at_1, at_2, at_4, _ = mean_where(cells.roughness, calm).square()
    pace = ((at_4 - at_2) / (at_2 - at_1).clamp_min(LEAST**2)).detach().clamp(*_PICTURE_GROWTH)
    pace = pace + tails * (_PICTURE_GROWTH[1] - pace)
    own = ramp(at_2 / at_1.clamp_min(LEAST**2), LEVEL_RATIO, pace)
    return (1 - own).clamp_min(_LEAST_NOISE_SHARE**2).sqrt()


def _block_levels(images: Tensor, lively: Tensor) -> tuple[Tensor, Tensor, tuple[int, int]]:
    """The blocks' typical levels and those of their impulses, NaN if unusable; and their grid."""
    cut = sample_blocks(lively)
    blocks = Blocks.of(cut.flatten(2, 3))
    whole = sample_blocks(images.detach())
    blank = (whole.diff(dim=-1) == 0).unfold(-1, _BLANK_RUN - 1, 1).all(-1).flatten(-2).float()
    filled = (whole.isfinite() & cut.isnan()).sum((-2, -1)) / whole.isfinite().sum((-2, -1))
    usable = (torch.maximum(filled, blank.mean(-1)) < 1 - _LIVELY).flatten(2) & blocks.unclipped()
    typical, impulses = (
        torch.where(usable, torch.fmin(*pair), torch.nan)
        for pair in (blocks.typical(), blocks.impulses(images.new_ones(())))
    )
    return typical, impulses, (cut.shape[2], cut.shape[3])


def _calm(levels: Tensor, factors: Tensor | float = 1.0) -> Tensor:
    """The level of the calmer blocks, (N, C, 1), after each is divided by its factor."""
    even = torch.where(levels.isnan(), torch.nan, levels.nan_to_num(0) / factors)
    return quantile(even, CALM_SHARE).nan_to_num(0)[..., None]
