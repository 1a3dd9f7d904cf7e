"""An observation in the units that networks are trained in, with its noise and a first guess."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from rlrp_torch._support.tensors import fixed_draw, image_max, image_sum, tiny
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.features import at_extremes
from rlrp_torch.noise.units import Units
from rlrp_torch.operators import (
    Operator,
    first_guess,
    is_built_in,
    known_pixels,
    norm_bound,
    pixel_weights,
)
from rlrp_torch.operators.neighbourhoods import local_median
from rlrp_torch.operators.statistics import channel_contrast
from rlrp_torch.unrolled.network.filters import filled

#: The number of `Measurements.facts`.
FACTS = 11
_LEAST_NOISE, _LEAST_CONTRAST = 0.01, 1e-4
# The root mean square of the logarithms of the ratios by which a picture's colours usually differ.
_USUAL_SPREAD = 0.5


class Measurements:
    """Rescaled so that the picture's deviation and the operator's norm are both about one.

    Three channels are one colour picture. Otherwise each channel is a grey picture of its own.

    Attributes:
        values: `values ≈ operator.A(image) / gain`, for an image in these units.
        known: One at a measured entry, and zero elsewhere.
        level: The noise level of each entry, never zero.
        outliers: The probability that an entry is an outlier.
        extreme: Near 1 at the highest values and -1 at the lowest, where clipping piles them up.
        guess: A first estimate of the image, free of outliers.
        planes: The channels of a picture, 3 or 1.
        pixelwise: Whether the operator only keeps or drops pixels.
    """

    def __init__(self, observed: Tensor, operator: Operator, noise: Noise) -> None:
        assert noise.outliers is not None
        self.operator, self.noise, self.outliers = operator, noise, noise.outliers
        contrast = channel_contrast(observed, operator)
        units = Units.of(observed, operator, noise, contrast, alike=False)
        known = known_pixels(operator, observed)
        self.known = torch.ones_like(observed) if known is None else known.to(observed.dtype)
        values, own_units = units.observed, is_built_in(operator)
        cleaned = filled(values, self.known * (1 - self.outliers).square())
        centre = 0 if own_units else cleaned.mean((2, 3), keepdim=True)
        self.extreme = self.known * at_extremes(
            (values.lerp(cleaned, 1 - self.known) - centre) / contrast
        )
        self.pixelwise = pixel_weights(operator, observed) is not None
        guess = cleaned if self.pixelwise else first_guess(operator, cleaned * self.known)
        if own_units:  # Any other guess is smooth already: it went through Φᵀ.
            guess = local_median(guess)
        self.planes = 3 if guess.shape[1] == 3 else 1
        self.gain = 1.0 if self.pixelwise else norm_bound(operator, guess)

        # An operator that is not ours may mix the channels, so they keep a common unit.
        together = (2, 3) if own_units and self.planes == 1 else (1, 2, 3)
        balance = _balance(contrast, noise) if own_units and self.planes == 3 else 1.0
        least = ((_LEAST_CONTRAST * contrast + noise.by_channel / 4) / balance).mean(together, True)
        self.unit = balance * (_deviation(guess / balance, together) + least / self.gain)
        self.offset = units.offset
        self.values, self.guess = values / (self.unit * self.gain), guess / self.unit
        self.level = noise.level / (self.unit * self.gain) + _LEAST_NOISE
        self._responses: dict[int, Tensor] = {}

    def residual(self, image: Tensor) -> Tensor:
        mapped = image if self.pixelwise else self.operator.A(image) / self.gain
        return (self.values - mapped) * self.known

    def by_picture(self, maps: Tensor) -> Tensor:
        """Maps of the measurements or the image, as (pictures, planes, H, W) of the image."""
        maps = resized(maps, self.guess).expand(*self.guess.shape[:2], -1, -1)
        return maps.reshape(-1, self.planes, *maps.shape[2:])

    def by_entry(self, maps: Tensor) -> Tensor:
        """The reverse: maps of each picture, in the measurements' shape."""
        maps = maps.expand(-1, self.planes, -1, -1).reshape(*self.guess.shape[:2], *maps.shape[2:])
        return resized(maps, self.values)

    def facts(self, pattern: Tensor) -> Tensor:
        """(pictures, FACTS) numbers near one in size. `pattern` is (N, 1, 1, 1)."""
        noise, share = self.noise, self.known.mean((2, 3), keepdim=True)

        def rarity(marks: Tensor) -> Tensor:
            return (
                0.4 * ((marks * self.known).mean((2, 3), True) / (share + 0.01) + 0.002).log() + 1.5
            )

        facts = (
            0.7 * self.level.mean((2, 3), keepdim=True).log() + 1.5,
            2 * noise.tails - 1,
            2 * noise.grain.log(),
            2 * noise.shared * (self.planes == 3),
            3 * noise.prominence - 1,
            rarity(self.outliers),
            rarity(self.extreme.abs()),
            2 * (1 - share),
            self.sharpness() / 2,
            torch.full_like(share, self.planes / 2 - 1),
            2 * pattern,
        )
        return torch.stack([self.by_picture(fact).mean((1, 2, 3)) for fact in facts], 1)

    def response(self, side: int) -> Tensor:
        """The share of power that the operator passes at each frequency of a square window.

        It is (pictures, 1, side / 2 + 1, side), in the order of `WindowedFourier`. It is measured
        on impulses, so any operator will do.
        """
        if self.pixelwise:
            return self.guess.new_ones(1, 1, 1, 1)
        if side not in self._responses:
            impulses = torch.zeros_like(self.guess)
            top, left = (min(side, length) // 2 for length in impulses.shape[-2:])
            impulses[..., top::side, left::side] = 1
            spread = self.operator.A_adjoint(self.operator.A(impulses) / self.gain) / self.gain
            down, across = (-length % side for length in spread.shape[-2:])
            spread = pad(self.by_picture(spread).mean(1, keepdim=True), (0, across, 0, down))
            folded = spread.unflatten(3, (-1, side)).unflatten(2, (-1, side)).sum((2, 4))
            power = torch.fft.rfft2(folded, dim=(3, 2)).abs().roll(side // 2, 3)
            self._responses[side] = power / image_max(power).clamp_min(tiny(power))
        return self._responses[side]

    def parts(self, restored: Tensor, cartoon: Tensor) -> Tensor:
        """The cartoon stacked on the texture, in the caller's units."""
        if self.pixelwise:  # Noise widens the range, so the picture lies inside it.
            inside = self.values.lerp(self.guess, 1 - self.known)
            low, high = inside.amin((2, 3), keepdim=True), inside.amax((2, 3), keepdim=True)
            restored, cartoon = restored.clamp(low, high), cartoon.clamp(low, high)
        return torch.stack([self.offset + self.unit * cartoon, self.unit * (restored - cartoon)])

    def sharpness(self) -> Tensor:
        """The logarithm of the share of white noise's energy that the operator passes."""
        if self.pixelwise:
            return self.guess.new_zeros(1, 1, 1, 1)
        white = fixed_draw(torch.randn, self.guess).expand_as(self.guess).contiguous()
        passed = self.operator.A(white) / self.gain
        # Downsampling then reads as the blur that passes the same frequencies.
        share = image_sum(passed.square() * self.known) / image_sum(self.known)
        return (share * passed.numel() / white.numel()).clamp(1e-3, 1).log()


def resized(maps: Tensor, like: Tensor) -> Tensor:
    """Maps that broadcast to `like`, which an operator may have given another shape."""
    if maps.shape[1] not in (1, like.shape[1]):
        maps = maps.mean(1, keepdim=True)
    if maps.shape[2:] not in ((1, 1), like.shape[2:]):
        maps = interpolate(maps, like.shape[2:], mode="bilinear")
    return maps


def _balance(contrast: Tensor, noise: Noise) -> Tensor:
    """Each colour's unit beside the others', (N, 3, 1, 1).

    Channels are in other units as far as their contrast and their noise differ alike, and by more
    than a picture's colours do.
    """
    sizes = contrast.log(), torch.hypot(noise.by_channel, _LEAST_NOISE * contrast).log()
    first, second = (size - size.mean(1, keepdim=True) for size in sizes)
    agreed = first.clamp(second.clamp(max=0), second.clamp(min=0))
    spread = agreed.square().mean(1, keepdim=True).clamp_min(_USUAL_SPREAD**2)
    return (agreed * (1 - _USUAL_SPREAD**2 / spread)).exp()


def _deviation(images: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Between the mean and the standard deviation: neither sparse ink nor a lamp moves it far."""
    size = (images - images.mean((2, 3), keepdim=True)).abs()
    mean = size.mean(dims, keepdim=True)
    # Dividing first keeps the squares from overflowing.
    square = (size / mean.clamp_min(tiny(images))).square().mean(dims, keepdim=True)
    return mean * square.clamp_min(1) ** 0.25
