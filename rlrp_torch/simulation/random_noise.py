"""The noise of the `random` recipe: what sensors and files do, each choice drawn independently.

When a method fails on a new kind of noise, that kind is added here and the method is trained again.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from rlrp_torch.noise.camera import camera_grain
from rlrp_torch.noise.kinds import add_noise
from rlrp_torch.noise.shaping import level_map
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.simulation.dice import Dice, rotated
from rlrp_torch.simulation.jpeg import through_jpeg

#: The range of the level, where white is 1.
LEVELS = (0.004, 0.25)
# The median size of a Gaussian draw, in deviations.
_MEDIAN_SIZE = 0.6745
_DARKEST = 1e-4


class Noisy(NamedTuple):
    """A noisy image (C, H, W), and the truth about its noise."""

    image: Tensor
    noise: Tensor
    """What was added, without the effects of stuck pixels, clipping, rounding and JPEG."""
    level: Tensor
    """The deviation of Gaussian noise of the same typical size, at each pixel."""
    tails: float
    """From 0 for a Gaussian's or a count's to 1 for Student-t's with three degrees or fewer."""
    stuck: Tensor
    compression: Tensor | None
    """What JPEG changed, if it was applied."""


def random_noise(
    clean: Tensor, dice: Dice, level: float | None = None, *, clip: bool = True
) -> Noisy:
    """Noise on a float32 (C, H, W) image in [0, 1], on the CPU.

    Args:
        level: Its typical size. By default that is drawn too, and may be zero.
        clip: Whether the result may be clipped, rounded and compressed, as in a file.
    """
    developed = len(clean) in (1, 3) and dice.chance(0.14)  # By a camera, which mostly saves JPEG.
    noise, levels, tails = _sensor_noise(clean, dice, level, developed=developed)
    image, stuck = clean + noise, torch.zeros_like(clean, dtype=torch.bool)
    if dice.chance(0.25):
        image, stuck = _with_stuck_pixels(image, dice)
    compression = None
    if clip and dice.chance(0.9 if developed else 0.7):
        image = image.clamp(0, 1)
        if dice.chance(0.65 if developed else 0.22):
            compressed = _cut_from_jpeg(image, dice)
            image, compression = compressed, compressed - image
        elif dice.chance(0.65):
            image = (255 * image).round() / 255
    return Noisy(image, noise, levels, tails, stuck, compression)


def random_speckle(clean: Tensor, dice: Dice) -> Noisy:
    """The strong speckle of radar, ultrasound and OCT, as a factor or in the logarithm."""
    factor = dice.choice((1, 1, dice.uniform(1, 1.8)))
    small = (len(clean), *(math.ceil(side / factor) for side in clean.shape[1:]))
    if dice.chance(0.55):
        looks = torch.full(small, dice.log_uniform(1, 25))
        noise = torch._standard_gamma(looks, dice.generator) / looks - 1
        levels = clean.clamp_min(_DARKEST) * _rms(noise)
    else:
        noise, levels = _skewed(small, dice), torch.full_like(clean, dice.log_uniform(0.04, 0.18))
    noise = _coloured(noise, dice, widest=0.6) if dice.chance(0.2) else noise
    noise = interpolate(noise[None], clean.shape[1:], mode="bicubic")[0]
    noise = levels * noise / _rms(noise)
    image = (clean + noise).clamp(0, 1) if dice.chance(0.5) else clean + noise
    return Noisy(image, noise, levels, 0.0, torch.zeros_like(clean, dtype=torch.bool), None)


def _skewed(shape: tuple[int, ...], dice: Dice) -> Tensor:
    looks = dice.choice((1, dice.log_uniform(1, 8)))
    return add_noise(torch.zeros(shape), "log-speckle", 1, shape=looks, generator=dice.generator)


def _cut_from_jpeg(image: Tensor, dice: Dice) -> Tensor:
    """The file's blocks may lie anywhere, as they do in a crop."""
    quality = dice.integer(75, 98) if dice.chance(0.75) else dice.integer(40, 75)
    top, left = (dice.integer(0, 15), dice.integer(0, 15)) if dice.chance(0.8) else (0, 0)
    whole = pad(image, (left, 0, top, 0), "replicate")
    return through_jpeg(whole, quality, subsampled=dice.chance(0.7))[:, top:, left:]


def _sensor_noise(
    clean: Tensor, dice: Dice, level: float | None, *, developed: bool
) -> tuple[Tensor, Tensor, float]:
    light = clean.clamp_min(_DARKEST)
    counted = dice.choice((0, 0, 0, 0, 0, 0, 0.5, 0.5, 0.5, 1))  # Photons, and then speckle.
    if level is None:
        level = dice.log_uniform(*LEVELS) if dice.chance(0.55) else dice.log_uniform(0.012, 0.13)
        if counted and dice.chance(0.2):  # Down to a single look, or less than a photon a pixel.
            level = float(light.mean()) * dice.log_uniform(0.2, 1 / math.sqrt(counted) + 0.05)
        level *= dice.chance(0.75)
    if level == 0:
        return torch.zeros_like(clean), torch.zeros_like(clean), 0.0
    over_image = _over_image(clean, dice)
    if developed:
        noise = camera_grain(clean, torch.tensor(min(level, 0.01 + level / 4)), dice.generator)
        levels = gaussian_mean(noise.square()[None], 10)[0].sqrt()
        return over_image * noise, over_image * levels, 0.0
    levels = level * over_image * _over_brightness(light, counted, dice)
    if len(clean) > 1 and dice.chance(0.4):
        levels = levels * (dice.uniform(0.1, 0.5) * dice.randn(len(clean), 1, 1)).exp()
    counts = (light / levels.clamp_min(1e-6)).square() if counted else None
    noise, tails = _unit_noise(clean.shape, counts, dice)
    return levels * noise, levels.expand_as(clean), tails


def _over_brightness(light: Tensor, power: float, dice: Dice) -> Tensor:
    """Factors on the level: a power of the brightness above a floor, or any tone curve's."""
    if power:
        floor = dice.log_uniform(0.01, 0.7) if dice.chance(0.6) else 0.0
        variance = light ** (2 * power)
        return (floor + (1 - floor) * variance / variance.mean()).sqrt()
    if dice.chance(0.8):
        return torch.ones_like(light)
    tone = light - light.mean()
    return (dice.uniform(-2, 1) * tone - dice.uniform(0, 4) * tone.square()).exp()


def _over_image(like: Tensor, dice: Dice) -> Tensor:
    """Factors on the level: even, smooth, or with a sudden change, perhaps in one channel."""
    height, width = like.shape[-2:]
    factors = torch.ones(height, width)
    if dice.chance(0.13):
        factors = level_map((height, width), dice.log_uniform(1.5, 20), dice.generator)
    if dice.chance(0.11):
        x = torch.arange(width) - dice.uniform(0.15, 0.85) * width
        y = torch.arange(height)[:, None] - dice.uniform(0.15, 0.85) * height
        x, y = rotated(x, y, dice.angle(0.7))
        inside = (x > 0) & ((y > 0) | dice.chance(0.7))
        if dice.chance(0.2):
            inside = inside & (torch.arange(len(like)) == 0).view(-1, 1, 1)
        lowered = dice.choice((0.0, 0.0, dice.uniform(0.1, 0.6)))
        factors = torch.where(inside, lowered * factors, factors)
    return factors


def _unit_noise(shape: torch.Size, counts: Tensor | None, dice: Dice) -> tuple[Tensor, float]:
    """Noise of level one, and its tails. `counts` is the squared ratio of signal to noise."""
    channels, *size = shape
    share = 0.0 if channels == 1 else dice.choice((0, 0, 0, 1, *(dice.uniform(0, 1),) * 3))
    factor = dice.log_uniform(1.15, 2.6) if dice.chance(0.09) else 1.0
    small = [math.ceil(side / factor) for side in size]
    white, tails = _white_noise((channels, *small), counts if factor == 1 else None, dice)
    noise, coloured = white, factor == 1 and dice.chance(0.12 if tails else 0.5)
    if coloured:
        noise = _coloured(white, dice)
    if share:
        # Cameras smooth the colour's noise more than the luminance's.
        own = _coloured(white, dice, widest=3) if coloured and dice.chance(0.5) else noise
        own = (own - own.mean(0)) * math.sqrt(1 - share)
        noise = noise.mean(0) * math.sqrt(1 + share * (channels - 1)) + own
    if factor > 1:
        mode = dice.choice(("bicubic", "bicubic", "bilinear", "nearest-exact"))
        noise = interpolate(noise[None], size, mode=mode)[0]
    if tails:
        return noise / (noise.flatten()[::3].abs().median() / _MEDIAN_SIZE).clamp_min(1e-6), tails
    return (noise / _rms(noise) if factor > 1 else noise), tails


def _white_noise(shape: tuple[int, ...], counts: Tensor | None, dice: Dice) -> tuple[Tensor, float]:
    if counts is not None and dice.chance(0.7):
        counts = counts.clamp(1e-3, 1e5)
        draw = torch.poisson if dice.chance(0.65) else torch._standard_gamma
        return (draw(counts, dice.generator) - counts) / counts.sqrt(), 0.0
    if counts is None and dice.chance(0.06):
        return _skewed(shape, dice), 0.0
    if dice.chance(0.62 if counts is None else 0.9):
        uniform = dice.chance(0.05)
        return (math.sqrt(12) * (dice.rand(*shape) - 0.5) if uniform else dice.randn(*shape)), 0.0
    if dice.chance(0.15):
        kind, form = "ged", dice.uniform(0.5, 1.3)
        tails = 1.5 - form
    else:
        kind, form = "student-t", dice.choice((1, 2, 2, 2, dice.log_uniform(1, 8)))
        tails = min(math.log(10 / form) / math.log(10 / 3), 1)
    return add_noise(torch.zeros(shape), kind, 1, shape=form, generator=dice.generator), tails


def _coloured(white: Tensor, dice: Dice, widest: float = 1.3) -> Tensor:
    """The same power in another spectrum, as demosaicing, scanning and sharpening leave it."""
    height, width = white.shape[-2:]
    x, y = torch.fft.fftfreq(width), torch.fft.fftfreq(height)[:, None]
    x, y = rotated(x, y, dice.angle(0.9))

    def bell(along: float, across: float) -> Tensor:
        return (-2 * math.pi**2 * ((along * x) ** 2 + (across * y) ** 2)).clamp_min(-30).exp()

    sigma = dice.uniform(0.3, widest)
    response = bell(sigma, sigma * dice.choice((1, 1, 1, dice.uniform(0, 1))))
    if dice.chance(0.45):
        response = response + dice.log_uniform(0.03, 0.5)
    if dice.chance(0.25):
        response = response * (1 + dice.uniform(0.3, 2) * (1 - bell(1, 1)))
    if dice.chance(0.15):
        response = response + dice.log_uniform(0.3, 3) * bell(*(dice.uniform(2, 5),) * 2)
    response = (response / _rms(response))[:, : width // 2 + 1]
    return torch.fft.irfft2(torch.fft.rfft2(white) * response, s=(height, width))


def _with_stuck_pixels(image: Tensor, dice: Dice) -> tuple[Tensor, Tensor]:
    """Dead, hot or arbitrary values: alone, in clusters or in short runs, in one channel or all."""
    channels, height, width = image.shape
    tall, wide = dice.choice(((1, 1),) * 7 + ((2, 2),) * 3 + ((3, 3), (1, 2), (2, 1), (1, 4)))
    share = dice.log_uniform(2e-4, 0.4 / math.sqrt(tall * wide))
    grid = dice.choice((1, channels)), height // tall + 2, width // wide + 2
    values = dice.choice(
        (
            *(torch.ones(grid), torch.zeros(grid)) * 2,
            *(dice.rand(*grid).round(),) * 3,
            dice.rand(*grid),
            (dice.uniform(0.5, 3) * dice.randn(*grid)).exp(),
        )
    )
    top, left = dice.integer(0, tall - 1), dice.integer(0, wide - 1)

    def clustered(cells: Tensor) -> Tensor:
        pixels = cells.repeat_interleave(tall, 1).repeat_interleave(wide, 2)
        return pixels[:, top : top + height, left : left + width].expand_as(image)

    stuck = clustered(dice.rand(*grid) < share)
    return torch.where(stuck, clustered(values), image), stuck


def _rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt().clamp_min(1e-12)
