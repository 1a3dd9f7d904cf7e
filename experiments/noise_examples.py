"""Batches from the `random` recipe, with the truth that the noise estimator should find."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

import rlrp_torch as rl
from experiments import datasets
from rlrp_torch.noise.features import CELL, MULTIPLE
from rlrp_torch.operators import gradient
from rlrp_torch.operators.neighbourhoods import gaussian_mean, local_mean
from rlrp_torch.simulation.blends import blended_scene
from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.random_noise import Noisy, random_noise, random_speckle
from rlrp_torch.simulation.random_operators import BLURRED, MASKED, random_kernel, random_mask
from rlrp_torch.simulation.samples import sample_path
from rlrp_torch.simulation.subjects import (
    detailed_view,
    fine_texture,
    random_subject,
    specimen,
    with_bystander,
)
from rlrp_torch.training.parts import Drawings, Materials

_SIDES = (24, 44, 64, 64, 80, 80, 96, 96, 96, 109, 128, 128, 160)
_CHANNELS = (1,) * 10 + (3,) * 9 + (2, 5)
# Textures are what is most easily taken for noise, so this further share is of clean ones.
_CLEAN_SCENES = 0.07
# Further shares, for what is rare in the recipe and hard to read: specimens under speckle, salt on
# fine textures, and grain on pictures that are full of detail.
_SPECIMENS, _TEXTURES, _DETAILED = 0.12, 0.09, 0.14
# An error counts as an outlier from this many levels, and from this share of white.
_OUTLYING_LEVELS, _LEAST_OUTLIER = 3.0, 0.02

Noiser = Callable[[Tensor, Dice], Noisy]


class Examples(NamedTuple):
    """Images (N, C, H, W) and their truth, in the images' units. `Noise` explains the fields."""

    observed: Tensor
    clean: Tensor
    known: Tensor
    level: Tensor
    """In cells, as is `detail`."""
    detail: Tensor
    outliers: Tensor
    grain: Tensor
    shared: Tensor
    tails: Tensor


@dataclass
class Sources:
    """The free images, or the tenth of them that is held out. Without data, bundled ones."""

    photographs: list[Tensor]
    drawings: Drawings
    materials: Materials

    @classmethod
    def read(cls, data: Path | None, *, held_out: bool = False) -> Self:
        def files(folder: str, stand_in: str) -> list[Path]:
            if data is None:
                return [sample_path(stand_in)]
            numbered = enumerate(datasets.listing(data, f"free/{folder}"), start=1)
            every = datasets.HELD_OUT_EVERY
            return [data / name for number, name in numbered if (number % every == 0) == held_out]

        def photographs(folder: str) -> list[Tensor]:
            images = (rl.read_image(file)[:3] for file in files(folder, "coffee"))
            return [(255 * image).round().byte() for image in images]

        return cls(
            photographs("flickr") + 4 * photographs("photographs"),
            Drawings(dict.fromkeys(files("drawings", "astronaut"), 1.0)),
            Materials(dict.fromkeys(files("materials", "gravel"), 1.0)),
        )

    def photograph(self) -> Tensor:
        return self.photographs[int(torch.randint(len(self.photographs), ()))] / 255

    def scene(self, side: int, channels: int, dice: Dice) -> Tensor:
        """A drawing under materials."""
        return blended_scene(side, channels, dice, self.drawings.draw, self.materials.draw).image

    def subject(self, side: int, dice: Dice) -> Tensor:
        return random_subject(side, dice, self.photograph, self.drawings.draw, self.materials.draw)


def batch_of(sources: Sources, pixels: int, seed: int) -> Examples:
    """Images of one size and number of channels, with about this many values in all."""
    dice = Dice(torch.default_generator.manual_seed(seed))  # The libraries draw from it too.
    side, channels = dice.choice(_SIDES), dice.choice(_CHANNELS)
    masked, examples = dice.chance(2 * MASKED), []
    # Small images cost as much to draw as large ones, and a second noise costs less than either.
    for _ in range(math.ceil(pixels / (2 * channels * max(side, 64) ** 2))):
        if dice.chance(_CLEAN_SCENES) and channels in (1, 3):
            examples += [_example(sources.scene(side, channels, dice), dice, _none) for _ in "ab"]
            continue
        noises: tuple[Noiser, Noiser] = random_noise, random_noise
        if dice.chance(_SPECIMENS):
            clean = specimen(side, dice, sources.photograph).expand(3, -1, -1)
            noises = random_speckle, dice.choice((random_speckle, random_noise))
        elif dice.chance(_TEXTURES):
            clean = fine_texture(side, dice, sources.photograph, sources.materials.draw)
            noises = _none, dice.choice((_salted, random_noise))
        elif dice.chance(_DETAILED):
            clean = detailed_view(side, dice, sources.photograph)
            noises = _grainy, dice.choice((_none, random_noise, random_noise))
        else:
            clean = sources.subject(side, dice)
        clean = _in_bands(clean, channels, dice)
        for seen, noise in zip((clean, clean.mT.flip(-1)), noises, strict=True):
            hidden = masked and dice.chance(0.5)
            examples.append(_example(seen.contiguous(), dice, noise, masked=hidden))
    return Examples(*map(torch.stack, zip(*examples, strict=True)))


def _in_bands(rgb: Tensor, channels: int, dice: Dice) -> Tensor:
    """Turned at random. Unless there are three bands, each mixes red, green and blue."""
    rgb = (rgb.flip(-1) if dice.chance(0.5) else rgb).rot90(dice.integer(0, 3), (1, 2))
    if channels == 3:
        return rgb[torch.randperm(3)]
    return torch.tensordot((2 * dice.randn(channels, 3)).softmax(1), rgb, 1)


def _grainy(clean: Tensor, dice: Dice) -> Noisy:
    grain = gaussian_mean(dice.randn(1, *clean.shape), dice.uniform(0.4, 1.1))[0]
    level = torch.full_like(clean, dice.log_uniform(0.012, 0.07))
    grain = level * grain / _rms(grain)
    return Noisy(clean + grain, grain, level, 0.0, torch.zeros_like(clean, dtype=torch.bool), None)


def _none(clean: Tensor, dice: Dice) -> Noisy:
    return random_noise(clean, dice, 0, clip=False)


def _salted(clean: Tensor, dice: Dice) -> Noisy:
    stuck, zero = dice.rand(*clean.shape) < dice.uniform(0.02, 0.35), torch.zeros_like(clean)
    salted = torch.where(stuck, dice.rand(*clean.shape).round(), clean)
    return Noisy(salted, zero, zero, 0.0, stuck, None)


def _example(clean: Tensor, dice: Dice, noiser: Noiser, *, masked: bool = False) -> Examples:
    channels, side = clean.shape[:2]
    if dice.chance(BLURRED):
        clean = rl.Blur(random_kernel(dice)).A(clean[None])[0].clamp(0, 1)
    toned = channels > 1 and dice.chance(0.05)  # A grey image, stored in colour.
    clean = clean[:1] if toned else clean
    drawn = noiser(clean, dice)
    observed, (noise, level) = drawn.image, _after_compression(drawn, clean)

    far = (observed - clean).abs() / (_OUTLYING_LEVELS * level + _LEAST_OUTLIER)
    outliers = (2 * far - 1.5).clamp(0, 1) * (drawn.stuck | (drawn.tails > 0))
    stuck = math.log10(max(float(drawn.stuck.float().mean()), 1e-9) / 0.003)
    tails = torch.tensor(float(min(max(drawn.tails, stuck), 1)))
    grain, shared = _correlations(noise, level)
    if dice.chance(0.14):
        observed, covered = with_bystander(observed, dice)
        clean = torch.where(covered, observed, clean)
        level, outliers = level * ~covered, outliers * ~covered
    detail = gradient(clean[None].clamp(-1, 2), "reflect")[0].square().mean(0).sqrt()
    known = random_mask((side, side), dice) if masked else torch.ones(side, side, dtype=torch.bool)
    maps = observed * known, clean, known[None], _in_cells(level), _in_cells(detail), outliers
    gains = torch.ones(channels, 1, 1)
    if channels > 1 and dice.chance(0.02):
        gains[0] = 0
    observed, clean, known, level, detail, outliers = (x.expand(channels, -1, -1) for x in maps)
    return Examples(
        gains * observed,
        gains * clean,
        known,
        gains * level,
        gains * detail,
        gains * outliers,
        grain.expand(channels, 1, 1),
        (torch.ones(()) if toned else shared).view(1, 1, 1),
        tails.view(1, 1, 1),
    )


def _after_compression(noisy: Noisy, clean: Tensor) -> tuple[Tensor, Tensor]:
    """The noise and its level. JPEG adds errors, and takes away noise and detail.

    Only the error that lies along the observation's own fine detail can be smoothed away.
    """
    if noisy.compression is None:
        return noisy.noise, noisy.level
    noise = (noisy.noise + noisy.compression) * ~noisy.stuck
    level = torch.hypot(noisy.level, _rms(noisy.compression) / 2).clamp_min(1e-6)
    reach = 3 if noisy.tails else 5
    noise = noise.clamp(-reach * level, reach * level)
    fine_noise, fine_clean = (x - local_mean(local_mean(x)) for x in (noise, clean))
    lost = -(fine_noise * fine_clean).mean((1, 2), keepdim=True) / _rms(fine_noise).square()
    return noise, level * _rms(noise / level) * (1 - lost).clamp(0.25, 1).sqrt()


def _correlations(noise: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """The grain, which is how much more of the noise survives a mean of 4 × 4 than of white noise;
    and the correlation between the channels."""
    even = (noise / level.clamp_min(1e-9)).clamp(-4, 4)
    grain = (4 * _rms(avg_pool2d(even, 4, 2)) / _rms(even)).clamp(1, 4)
    even, count = even / _rms(even), len(even)
    shared = (count * even.mean(0).square().mean() - 1) / max(count - 1, 1)
    return torch.where(level.amax() > 0, grain, 1), shared.clamp(0, 1) * (count > 1)


def _in_cells(maps: Tensor) -> Tensor:
    margin = -maps.shape[-1] % MULTIPLE
    return avg_pool2d(pad(maps, (0, margin, 0, margin), "replicate"), CELL)


def _rms(maps: Tensor) -> Tensor:
    return maps.square().mean((1, 2), keepdim=True).sqrt().clamp_min(1e-9)
