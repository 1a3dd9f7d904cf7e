"""Lamps, stars and other bright lights under a blur.

A light may be a thousand times as strong as the picture, so the least ringing drowns what lies
around it. A fixed iteration that cannot go negative finds the lights first. The stages then
restore what is left, and so make up for whatever that iteration got wrong.
"""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from rlrp_torch._support.tensors import may_look, tiny
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Blur, Compose, Identity, Mask, Operator, is_built_in, known_pixels
from rlrp_torch.operators.compose import stages_of
from rlrp_torch.operators.neighbourhoods import local_mean
from rlrp_torch.operators.statistics import channel_contrast, middle, ramp
from rlrp_torch.unrolled.network.filters import background, filled
from rlrp_torch.unrolled.network.measurements import resized

_ITERATIONS, _MOMENTUM = 60, 0.9
# The momentum falls over this many last iterations, so that none ends in mid-swing.
_SETTLING = 15
# Brightness is in contrasts. Below this, a residual's weight no longer grows.
_DIM = 0.15
_FAINTEST = 0.01
# A clipped pixel that is bright enough holds nothing back, so it hardly shortens a step.
_CLIPPED_WEIGHT = 0.1
# Clipped areas that fill much of three such cells are sky or paper, and no lamps.
_CELL = 16
# An observation that dips below zero may hide a picture that dips this many times as far.
_HIDDEN_DEPTH = 30.0


def without_lights(observed: Tensor, operator: Operator, noise: Noise) -> tuple[Tensor, Tensor]:
    """The observation as it would be without its lights, and those lights as an image."""
    nothing, blurs = observed.new_zeros(()), _blurs_of(operator)
    if not blurs or not all(isinstance(x, Blur | Mask | Identity) for x in stages_of(operator)):
        return observed, nothing
    assert noise.outliers is not None
    blur, known = _UnitBlur(blurs, observed), known_pixels(operator, observed)
    known = torch.ones_like(observed) if known is None else known.to(observed.dtype)
    contrast, trusted = channel_contrast(observed, operator), known * (1 - noise.outliers)
    values = known * (observed - middle(observed, operator, by_channel=True)) / contrast
    ceiling = values.amax((2, 3), keepdim=True)
    clipped = known * ramp(ceiling - values, 0.02, 0.008)
    values, level = filled(values, trusted), noise.level / contrast

    lamps = _lamps(ceiling - values, filled(clipped, known), level, blur)
    lamps = lamps * ramp(ceiling, 0.2, 0.5)  # A picture that is mostly near white has none.
    points = _points(values.relu(), blur)
    places = torch.maximum(lamps, points) * _averages(blurs, observed)
    if may_look(places) and not places.any():
        return observed, nothing

    # The ground is held fixed, so that no dark ring can make up for a lamp that is too wide.
    ground = filled(values, trusted * ramp(blur.A(places) / blur.energy, 0.2, 0))
    excess = values - ground
    light = _deblurred(excess, blur, known, clipped, level)
    # Only what the blur has dimmed by half, and stands far above the picture, is taken out.
    before = excess.lerp(ceiling - ground, lamps).clamp_min(_FAINTEST)
    taken = ramp(light / before, 1.3, 2) * ramp(light, 2, 4) * ramp(places, 0, 0.5)
    lights = light * torch.maximum(taken, max_pool2d(taken * points, 3, 1, 1))
    # Under a strong glow the measurements tell more of the light's errors than of the picture.
    glow = known * blur.A(lights)
    glow = (glow + ramp(glow, 0, 0.3) * (excess - blur.A(light))).relu()
    return observed - contrast * glow, contrast * lights / blur.gain


def darkest_possible(observed: Tensor, operator: Operator) -> Tensor | None:
    """Zero for each channel that has no negative value, and from there falling steeply."""
    if not is_built_in(operator):
        return None
    known = known_pixels(operator, observed)
    lowest = (observed if known is None else observed * known).amin((2, 3), keepdim=True)
    blurs = _blurs_of(operator)
    floor = _HIDDEN_DEPTH * lowest.clamp(max=0) / _gain_of(blurs, observed)
    return floor.where(_averages(blurs, observed) > 0, -torch.inf)


class _UnitBlur:
    """Blurs in a row, scaled to keep a constant.

    Attributes:
        energy: What is left at the centre of a point that went through Φ and Φᵀ.
        fading: The share of that which a second such pass takes away.
    """

    def __init__(self, blurs: list[Blur], like: Tensor) -> None:
        self.blur, self.gain = Compose(*blurs), _gain_of(blurs, like)
        row, column = (side // 2 for side in like.shape[-2:])
        centre = ..., slice(row, row + 1), slice(column, column + 1)
        point = torch.zeros_like(like)
        point[centre] = 1
        once = self.A_adjoint(self.A(point))
        self.energy = once[centre].clamp_min(tiny(like))
        self.fading = 1 - self.again(once)[centre] / self.energy

    def A(self, x: Tensor) -> Tensor:
        return self.blur.A(x) / self.gain

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self.blur.A_adjoint(y) / self.gain

    def again(self, x: Tensor) -> Tensor:
        """Another pass. Its mean tells a point from a line that lies across a motion blur."""
        return local_mean(self.A_adjoint(self.A(x)))


def _blurs_of(operator: Operator) -> list[Blur]:
    return [stage for stage in stages_of(operator) if isinstance(stage, Blur)]


def _gain_of(blurs: list[Blur], like: Tensor) -> Tensor:
    """The factor on a constant, for kernels that average."""
    gain = like.new_ones(())
    for blur in blurs:
        kernel = blur.kernel.to(like)
        gain = gain * kernel.sum((-2, -1), True).maximum(kernel.abs().sum((-2, -1), True) / 2)
    return gain


def _averages(blurs: list[Blur], like: Tensor) -> Tensor:
    """1 for kernels that are mostly positive, and 0 for those that take differences."""
    share = like.new_ones(())
    for blur in blurs:
        kernel = blur.kernel.to(like)
        positive = kernel.sum((-2, -1), True) / kernel.abs().sum((-2, -1), True)
        share = share * ramp(positive, 0.5, 0.7)
    return share


def _lamps(depth: Tensor, clipped: Tensor, level: Tensor, blur: _UnitBlur) -> Tensor:
    """From 0 to 1: where a light lies that is brighter than the clipped area that it made.

    An area that is merely white must be so as far as the blur reaches, and then has a soft rim.
    `depth` is the distance below white.
    """
    share = blur.A_adjoint(clipped * ramp(local_mean(clipped), 0.4, 0.7))
    black = max_pool2d(max_pool2d(depth, 4, ceil_mode=True), 5, 1, 2).clamp_min(_DIM)
    black = resized(black, depth)
    deepest = black * (1 - blur.A(ramp(share / blur.energy, 0.5, 1)))
    too_steep = filled((depth - deepest - 2 * level).relu() / black, 1 - clipped)
    small = ramp(background(clipped, _CELL), 0.55, 0.4)
    return ramp(share, 0.3, 0.5) * ramp(blur.A_adjoint(too_steep), 0.03, 0.08) * small


def _points(values: Tensor, blur: _UnitBlur) -> Tensor:
    """From 0 to 1: bright places that fade under more blur as a point does. A line fades less."""
    once = blur.A_adjoint(values)
    fading = 1 - blur.again(once) / once.clamp_min(_FAINTEST)
    return ramp(fading / blur.fading.clamp_min(0.05), 0.7, 0.85) * ramp(once, 0.6, 1.2)


def _deblurred(
    excess: Tensor, blur: _UnitBlur, known: Tensor, clipped: Tensor, level: Tensor
) -> Tensor:
    """Richardson and Lucy's iteration with momentum. It leaves residuals within `level` alone.

    A clipped pixel is only a lower bound.
    """
    light, speed = excess.clamp_min(_FAINTEST), torch.zeros_like(excess)
    counted = 1 - (1 - _CLIPPED_WEIGHT) * clipped
    for left in range(_ITERATIONS, 0, -1):
        glow = blur.A(light).relu()
        residual, weights = excess - glow, known / (glow + _DIM)
        residual = residual.lerp(residual.relu(), clipped)
        pull = blur.A_adjoint(weights * (residual - residual.clamp(-level, level)))
        stiffness = blur.A_adjoint(weights * counted * glow).relu() + 0.05
        momentum = _MOMENTUM * min(left / _SETTLING, 1)
        speed = momentum * speed + (1 + pull / stiffness).clamp(0.5, 2).log()
        # Far below any noise, and above the numbers that a processor is slow with.
        light = (light * speed.clamp(-1, 0.5).exp()).clamp_min(1e-12)
    return light
