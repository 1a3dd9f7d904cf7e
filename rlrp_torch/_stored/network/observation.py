"""An observation in the units that networks are trained in, with what is known about it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.order import median
from rlrp_torch._support.tensors import image_max, image_sum, tiny
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator, first_guess, known_pixels, norm_bound, pixel_weights
from rlrp_torch.operators.compose import is_built_in
from rlrp_torch.operators.neighbourhoods import local_median, median_of_known

FACTS = 4
_LEAST_NOISE = 0.01
_FAINT_NOISE = 0.14
_LEAST_CONTRAST = 1e-4
_BLOCK = 6


class Observation:
    """Rescaled so that the image's contrast and the operator's norm are both one.

    Pixels in `fills` count towards neither the contrast nor any statistic of the noise.

    Attributes:
        values: The measurements. `values ≈ operator.A(image / unit) / gain`.
        known: One at a measured entry, and zero elsewhere.
        extreme: 1 at the highest measurement and -1 at the lowest, where clipping piles them up.
        guess: A first estimate of the image, free of outliers.
        noise: The noise level, (N, 1, 1, 1), never zero.
        variation: The factor on that level in each channel and place.
        kind: The rest of what is believed about the noise.
        colour: Whether the channels are red, green and blue, each with noise of its own.
        once: Whether there is no time for a self-ensemble.
        sharpness: The log of the share of white noise's energy that the operator passes.
    """

    def __init__(
        self,
        observed: Tensor,
        operator: Operator,
        noise: Noise | Tensor,
        *,
        colour: bool,
        once: bool = False,
        fills: Tensor | None = None,
    ) -> None:
        self.operator, self.colour, self.once = operator, colour, once
        self.kind = noise if isinstance(noise, Noise) else Noise.white(noise)
        noise = self.kind.overall
        self._responses: dict[int, Tensor] = {}
        known = known_pixels(operator, observed)
        cleaned = observed if known is None else _without_outliers(observed, known)
        guess = first_guess(operator, cleaned)
        if is_built_in(operator):  # For any other, the guess is smooth already: it went through Φᵀ.
            guess = local_median(guess)
        known = torch.ones_like(observed, dtype=torch.bool) if known is None else known
        self.known = known.to(observed.dtype)
        self._telling = self.known if fills is None else self.known * ~fills
        self._count = image_sum(self._telling)

        with torch.no_grad():
            self.pixelwise = pixel_weights(operator, guess) is not None
            self.gain = torch.ones_like(noise)
            self.sharpness = torch.zeros_like(self.gain)
            if not self.pixelwise:
                self.gain = norm_bound(operator, guess)
                self.sharpness = self._sharpness(guess)
            self.highest = image_max(observed.masked_fill(~known, -torch.inf))
            self.lowest = -image_max(-observed.masked_fill(~known, torch.inf))
            self.extreme = self.known * (observed == self.highest)
            self.extreme -= self.known * (observed == self.lowest)
            size = observed.abs().mean((1, 2, 3), keepdim=True)
            least = (_LEAST_CONTRAST * size + noise / 4) / self.gain
            counted = torch.ones_like(guess)
            if fills is not None and fills.shape == guess.shape:
                counted.masked_fill_(fills, 0)
            self.unit = _deviation(guess, counted) + least
            divisor = torch.where(self.unit > tiny(guess), self.unit, 1)

        self.values = observed / (divisor * self.gain)
        self.noise = noise / (divisor * self.gain) + _LEAST_NOISE
        self.variation = (self.kind.level / (divisor * self.gain) + _LEAST_NOISE) / self.noise
        self.guess = guess / divisor

    def facts(self) -> Tensor:
        """The kind of noise as (N, FACTS) numbers near 1 in size."""
        kind = self.kind
        facts = (
            2 * kind.tails - 1,
            2 * kind.grain.log(),
            self.colour * kind.shared,
            kind.prominence,
        )
        return torch.stack([fact.mean((1, 2, 3)) for fact in facts], 1)

    def residual(self, image: Tensor) -> Tensor:
        return (self.values - self.operator.A(image) / self.gain) * self.known

    def mean(self, values: Tensor) -> Tensor:
        """Over each image's measured entries outside its fills, (N, 1, 1, 1)."""
        return image_sum(values * self._telling) / self._count

    @torch.no_grad()
    def response(self, side: int) -> Tensor:
        """The share of power that the operator passes at each frequency of a square window.

        It is (N, 1, side, side / 2 + 1), and measured on impulses, so any operator will do.
        """
        if side not in self._responses:
            impulses = torch.zeros_like(self.guess)
            top, left = (min(side, length) // 2 for length in impulses.shape[-2:])
            impulses[..., top::side, left::side] = 1
            spread = self.operator.A_adjoint(self.operator.A(impulses) / self.gain) / self.gain
            down, across = (-length % side for length in spread.shape[-2:])
            spread = pad(spread.mean(1, keepdim=True), (0, across, 0, down))
            folded = spread.unflatten(3, (-1, side)).unflatten(2, (-1, side)).sum((2, 4))
            power = torch.fft.rfft2(folded.to(impulses.dtype)).abs()
            self._responses[side] = power / image_max(power).clamp_min(tiny(power))
        return self._responses[side]

    def parts(self, restored: Tensor, cartoon: Tensor) -> tuple[Tensor, Tensor]:
        """The cartoon and the texture in the caller's units."""
        restored, cartoon = restored * self.unit, cartoon * self.unit
        if self.pixelwise:
            restored = restored.clamp(self.lowest, self.highest)
        return cartoon, restored - cartoon

    def _sharpness(self, like: Tensor) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        white = torch.randn(like.shape[1:], generator=generator, device="cpu", dtype=torch.float32)
        passed = self.operator.A(white.to(like).expand_as(like).contiguous()) / self.gain
        # Downsampling then reads as the blur that passes the same frequencies.
        share = self.mean(passed.square()) * (passed.numel() / like.numel())
        return share.clamp(1e-3, 1).log()


def faintness(noise: Tensor) -> Tensor:
    """One where there is no noise, and near zero where it rivals the contrast."""
    return 1 / (1 + (noise / _FAINT_NOISE) ** 2)


def _without_outliers(observed: Tensor, known: Tensor) -> Tensor:
    """Local medians of the known pixels, held near the range of the medians of whole blocks.

    An outlier among holes is its own median, and would spread when the holes are filled.
    """
    down, across = (-side % _BLOCK for side in observed.shape[-2:])
    blocks = torch.where(known, observed.detach(), torch.nan)
    blocks = pad(blocks, (0, across, 0, down), value=torch.nan)
    blocks = blocks.unfold(2, _BLOCK, _BLOCK).unfold(3, _BLOCK, _BLOCK).flatten(-2)
    medians, count = median(blocks), blocks.isfinite().sum(-1)
    sparse = 2 * count < image_max(count)
    high = image_max(medians.masked_fill(sparse, -torch.inf))
    low = -image_max(-medians.masked_fill(sparse, torch.inf))
    held = median_of_known(observed, known).clamp(2 * low - high, 2 * high - low)
    return torch.where(known, held, 0)


def _deviation(images: Tensor, counted: Tensor) -> Tensor:
    """The standard deviation of the counted pixels, with no huge or minute square."""
    share = counted / image_sum(counted)
    centred = images - image_sum(share * images)
    peak = image_max(centred.abs()).clamp_min(tiny(images))
    return peak * image_sum(share * (centred / peak).square()).sqrt()
