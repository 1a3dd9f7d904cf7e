"""Batches drawn on the fly. Each depends on the seed and on its own number, and on nothing else.

So workers and ranks draw independently, and a resumed run sees what an unbroken one would have.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from rlrp_torch.operators import Identity, Operator, first_guess
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.simulation.blends import blended_scene
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.figures import lettered, photographed, printed_page
from rlrp_torch.simulation.highlights import with_highlights
from rlrp_torch.simulation.patterns import under_pattern, under_stripes
from rlrp_torch.simulation.scenes import synthetic_scene
from rlrp_torch.simulation.subjects import (
    detailed_view,
    fine_texture,
    in_odd_channels,
    random_subject,
    soft_view,
    specimen,
    view_of,
    with_bystander,
)
from rlrp_torch.training.hiding import HiddenBatch, hide
from rlrp_torch.training.parts import Drawings, Materials
from rlrp_torch.training.photographs import Photographs
from rlrp_torch.training.variety import Variety
from rlrp_torch.unrolled.pretrained import pretrained

Weighted = Sequence[tuple[float, Degradation]]
_NO_NOISE = Degradation("none")
_GRAIN, _PHOTONS, _ANY = map(
    Degradation.parse,
    ("camera:0.005..0.035,jpeg=70..98", "poisson:0.03..0.25", "random:0.01..0.13"),
)
# By the number of channels: colour mostly comes from cameras, and grey from instruments.
_SENSOR_NOISES = {1: [(1, _GRAIN), (2, _PHOTONS), (5, _ANY)], 3: [(5, _GRAIN), (1, _ANY)]}
_SPECKLES = [
    (weight, Degradation.parse(recipe))
    for weight, recipe in (
        (3, "speckle:0.1..0.5,clip=no"),
        (1, "speckle:0.1..0.4,resize=1..2"),
        (2, "log-speckle:0.05..0.16"),
        (2, "log-speckle:0.05..0.16,resize=1..1.6"),
        (1, "log-speckle:0.04..0.16,shape=3"),
        (1, "log-speckle:0.06..0.16,shape=2,resize=1..1.3"),
    )
]
_ON_TEXTURES = [
    (18, _NO_NOISE),
    (3, _ANY),
    (4, Degradation.parse("gaussian:0.005..0.025")),
    (2, Degradation.parse("student-t:0.06..0.16")),
    (7, Degradation.parse("salt-and-pepper:0.04..0.35")),  # It passes for the texture's own glints.
]
_FAINT = [
    (weight, Degradation.parse(f"{kind}:0.002..0.03"))
    for weight, kind in ((3, "gaussian"), (2, "poisson"), (1, "student-t"))
]
# The shipped network is slow, so crops are cut out of this many larger pictures that it has split.
_TAUGHT_POOL = 150
_teacher = cache(pretrained)
# Of the crops for `pattern=True`, the share that has no pattern to remove.
_WITHOUT_PATTERN = 0.2


class Batch(NamedTuple):
    """Images (N, C, H, W) under one kind of degradation.

    `cartoon` is the true one where `has_parts`, of shape (N,), is true; the true texture is then
    `clean - cartoon`.

    Example:
        >>> clean, mask = torch.rand(2, 1, 16, 16), rl.Mask(torch.rand(16, 16) < 0.7)
        >>> batch = rl.training.Batch(mask.A(clean), mask, clean, clean, torch.zeros(2).bool())
    """

    observed: Tensor
    operator: Operator
    clean: Tensor
    cartoon: Tensor
    has_parts: Tensor

    @property
    def shown(self) -> Tensor:
        """The observation, enlarged if it was downsampled."""
        same_size = self.observed.shape == self.clean.shape
        return self.observed if same_size else first_guess(self.operator, self.observed)


class BatchWithOptions(NamedTuple):
    """A batch, and the keywords with which the method is called on it."""

    batch: Batch
    options: dict[str, Tensor]


AnyBatch = Batch | HiddenBatch | BatchWithOptions


@dataclass(frozen=True)
class Batches(Dataset[AnyBatch]):
    """An endless numbered series of batches. `TrainingData` describes the fields.

    `roles` says what the images in a crop of `photographs` are: clean, cartoon or observed.
    """

    photographs: Photographs | None
    scenes: float
    colour: float
    degradations: Weighted
    noises: Weighted
    crop: int
    batch_size: int
    seed: tuple[int, int]
    scene_pool: int = 0
    shaded: float = 0.0
    augment: Callable[[Tensor], Tensor] | None = None
    parts: tuple[Drawings, Materials] | None = None
    blends: float = 0.0
    roles: tuple[str, ...] = ("clean",)
    variety: Variety = field(default_factory=Variety)
    _pool: dict[tuple[int, int], Tensor] = field(default_factory=dict, init=False)

    def __getitem__(self, index: int) -> AnyBatch:
        with _seeded(*self.seed, 0, index) as dice:
            channels = 3 if dice.chance(self.colour) else 1
            patterned = _some(self.variety.patterns, self.batch_size, dice)
            size = self.batch_size - patterned
            # Real observations have no operator, so they share no batch with degraded scenes.
            if "observed" in self.roles:
                scenes = size * dice.chance(self.scenes)
            else:
                scenes = _portion(self.scenes, size, dice)
            with_parts = [self._patterned(channels, dice) for _ in range(patterned)]
            with_parts += [self._scene(channels, dice) for _ in range(scenes)]
            crops = [dict(zip(("clean", "cartoon"), both, strict=True)) for both in with_parts]
            shots = _some(self.variety.shots, size - scenes, dice)
            specimens = _some(self.variety.specimens, size - scenes - shots, dice)
            textures = _some(self.variety.textures, size - scenes - shots - specimens, dice)
            plain = size - scenes - shots - specimens - textures
            lit = _some(self.variety.highlights, plain, dice)
            crops += [self._photograph(channels, dice) for _ in range(plain - lit)]
            bright = slice(len(crops), len(crops) + lit)
            crops += [self._highlighted(channels, dice) for _ in range(lit)]
            crops += [self._texture(channels, dice) for _ in range(textures)]
            crops += [self._specimen(channels, dice) for _ in range(specimens)]
            crops += [self._shot(channels, dice) for _ in range(shots)]
            if _happens(self.variety.trimmed, dice):
                down, across = (slice(dice.integer(0, self.crop // 3), None) for _ in range(2))
                crops = [{role: x[:, down, across] for role, x in crop.items()} for crop in crops]
            own = (
                (_FAINT, lit),
                (_ON_TEXTURES, textures),
                (_SPECKLES, specimens),
                (_SENSOR_NOISES[channels], shots),
            )
            batch = self._batch(crops, own, dice)
            batch.observed[bright].clamp_(max=1)
            if not self.variety.patterns or isinstance(batch, HiddenBatch):
                return batch
            return BatchWithOptions(batch, {"pattern": torch.arange(len(crops)) < patterned})

    def _batch(
        self, crops: list[dict[str, Tensor]], own: Sequence[tuple[Weighted, int]], dice: Dice
    ) -> Batch | HiddenBatch:
        """The last crops get their `own` noises: so many from each of these choices in turn."""
        operator: Operator = Identity()
        if "observed" in crops[0]:
            observed = torch.stack([crop["observed"] for crop in crops])
            if "clean" not in crops[0]:
                return hide(observed, dice.generator)
        clean = torch.stack([crop["clean"] for crop in crops])
        has_parts = torch.tensor(["cartoon" in crop for crop in crops])
        if "observed" not in crops[0]:
            (degrade,) = _choose(self.degradations, 1)
            noises = _choose(self.noises, len(crops)) if self.noises else []
            if self.variety.noiseless:
                spared = (has_parts & (dice.rand(len(crops)) < self.variety.noiseless)).tolist()
                pairs = zip(noises or [degrade] * len(crops), spared, strict=True)
                noises = [_NO_NOISE if spare else noise for noise, spare in pairs]
            if last := [noise for kinds, count in own if count for noise in _choose(kinds, count)]:
                noises = (noises or [degrade] * len(crops))[: -len(last)] + last
            observed, operator = degrade(clean, generator=dice.generator, noises=noises)
        cartoon = torch.stack([crop.get("cartoon", crop["clean"]) for crop in crops])
        if self.variety.bystanders and isinstance(operator, Identity):
            versions = torch.stack([observed, clean, cartoon], 1)
            observed, clean, cartoon = torch.stack([self._beside(x, dice) for x in versions], 1)
        return Batch(observed, operator, clean, cartoon, has_parts)

    def _beside(self, versions: Tensor, dice: Dice) -> Tensor:
        """An observation stacked on its truths, perhaps with something that is no part of them."""
        if not dice.chance(self.variety.bystanders):
            return versions
        if versions.shape[1] == 3 and dice.chance(0.5):
            return in_odd_channels(versions, dice)
        observed, covered = with_bystander(versions[0], dice, brightest=30)
        return torch.where(covered, observed, versions)

    def _patterned(self, channels: int, dice: Dice) -> Tensor:
        """A picture under a regular pattern or none, stacked on the picture alone."""
        assert self.photographs is not None
        if dice.chance(0.8):
            picture = _turned(self.photographs.crop(channels), dice)
        else:
            picture = self._bare(channels, dice)
        if dice.chance(_WITHOUT_PATTERN):
            return torch.stack([picture, picture])
        return torch.stack(under_pattern(picture, dice)[:2])

    def _bare(self, channels: int, dice: Dice) -> Tensor:
        """A cartoon to lay a pattern over. Lines of text are regular too, so many are pages."""
        assert self.parts is not None
        if not _happens(3 * self.variety.lettering, dice):
            return self._blend(channels, dice)[1]
        page = printed_page(self.crop, dice, self.parts[0].draw)
        page = _turned(page, dice) if dice.chance(0.4) else page
        return _in_channels(page, channels)

    def _blend(self, channels: int, dice: Dice) -> Tensor:
        assert self.parts is not None
        drawings, materials = self.parts

        def drawing() -> Tensor:
            if _happens(self.variety.lettering, dice):
                return lettered(3 * self.crop // 2, dice, drawings.draw)
            if self.photographs and _happens(self.variety.photographic, dice):
                return photographed(2 * self.crop, dice, self.photographs.draw)
            return drawings.draw()

        scene = blended_scene(self.crop, channels, dice, drawing, materials.draw)
        both = torch.stack([scene.image, scene.cartoon])
        if _happens(self.variety.softened, dice):
            soft = gaussian_mean(both, dice.uniform(0.5, 1.7))
            # The texture may stay sharp, as the paper of a blurred print does.
            both = soft if dice.chance(0.3) else (both + (soft - both)[1]).clamp(0, 1)
        return _turned(both, dice)

    def _scene(self, channels: int, dice: Dice) -> Tensor:
        """An image stacked on its cartoon."""
        if _happens(self.variety.taught, dice):
            both = self._from_pool((4, dice.integer(1, _TAUGHT_POOL)), self._taught, dice)
            return both if channels == 3 else both.mean(1, keepdim=True)
        if _happens(self.variety.overlaid, dice):
            return torch.stack(under_pattern(self._bare(channels, dice), dice)[:2])
        if _happens(self.variety.striped, dice):
            return torch.stack(under_stripes(self._bare(channels, dice), dice)[:2])
        if self.parts and dice.chance(self.blends):
            return self._blend(channels, dice)
        if not self.scene_pool:
            return self._new_scene(self.crop, channels, dice)
        share = self.colour if channels == 3 else 1 - self.colour
        key = channels, dice.integer(0, int(share * (self.scene_pool - 1)))
        return self._from_pool(key, partial(self._new_scene, 2 * self.crop, channels), dice)

    def _from_pool(
        self, key: tuple[int, int], make: Callable[[Dice], Tensor], dice: Dice
    ) -> Tensor:
        """A crop of the scene of twice the side that has this key."""
        if key not in self._pool:
            with _seeded(*self.seed, *key) as own_dice:
                self._pool[key] = make(own_dice).half()
        top, left = dice.integer(0, self.crop), dice.integer(0, self.crop)
        window = self._pool[key][..., top : top + self.crop, left : left + self.crop]
        return _turned(window.float(), dice)

    def _taught(self, dice: Dice) -> Tensor:
        assert self.photographs is not None and self.parts is not None
        side, supplies = 2 * self.crop, (part.draw for part in self.parts)
        if dice.chance(0.75):
            picture = view_of(self.photographs.draw(), side, dice)
        else:
            picture = random_subject(side, dice, self.photographs.draw, *supplies)
        with torch.no_grad():
            return torch.stack([picture, _teacher()(picture, noise=0).cartoon])

    def _new_scene(self, side: int, channels: int, dice: Dice) -> Tensor:
        crops = [self.photographs.crop(1)] if self.photographs else []
        details = [crop.flatten(0, -3)[:1] for crop in crops]  # Without their partners.
        shaded = _happens(self.shaded, dice)
        scene = synthetic_scene(
            side, channels=channels, generator=dice.generator, photographs=details, shaded=shaded
        )
        return torch.stack([scene.image, scene.cartoon])

    def _shot(self, channels: int, dice: Dice) -> dict[str, Tensor]:
        assert self.photographs is not None
        view = _turned(soft_view(self.crop, dice, self.photographs.draw), dice)
        return self._augmented(_in_channels(view, channels))

    def _specimen(self, channels: int, dice: Dice) -> dict[str, Tensor]:
        assert self.photographs is not None
        picture = specimen(self.crop, dice, self.photographs.draw)
        return self._augmented(picture.expand(channels, -1, -1))

    def _highlighted(self, channels: int, dice: Dice) -> dict[str, Tensor]:
        return {"clean": with_highlights(self._photograph(channels, dice)["clean"], dice)}

    def _texture(self, channels: int, dice: Dice) -> dict[str, Tensor]:
        assert self.photographs is not None and self.parts is not None
        picture = fine_texture(self.crop, dice, self.photographs.draw, self.parts[1].draw)
        return self._augmented(_in_channels(_turned(picture, dice), channels))

    def _photograph(self, channels: int, dice: Dice) -> dict[str, Tensor]:
        assert self.photographs is not None
        if _happens(self.variety.detailed, dice):
            crop = _in_channels(detailed_view(self.crop, dice, self.photographs.draw), channels)
        elif self.parts and _happens(self.variety.subjects, dice):
            supplies = self.photographs.draw, *(part.draw for part in self.parts)
            crop = _turned(random_subject(self.crop, dice, *supplies), dice)
            crop = _in_channels(crop, channels)
        else:
            crop = self.photographs.crop(channels)
        # A real blur has a direction, and each colour of a real sensor has its own noise.
        return self._augmented(crop if "observed" in self.roles else _turned(crop, dice))

    def _augmented(self, crop: Tensor) -> dict[str, Tensor]:
        augmented = self.augment(crop) if self.augment else crop
        if augmented.shape != crop.shape:
            raise ValueError(
                f"augment must keep the shape {tuple(crop.shape)}, not {tuple(augmented.shape)}"
            )
        return dict(zip(self.roles, augmented.reshape(-1, *crop.shape[-3:]), strict=True))


@contextmanager
def _seeded(*numbers: int) -> Iterator[Dice]:
    """torchvision's transforms take no generator, so borrow the global one and hand it back."""
    entropy = np.random.SeedSequence(numbers).generate_state(1, np.uint64)
    with torch.random.fork_rng(devices=[]):
        yield Dice(torch.default_generator.manual_seed(int(entropy[0])))


def _in_channels(rgb: Tensor, channels: int) -> Tensor:
    return rgb if channels == 3 else rgb.mean(0, keepdim=True)


def _happens(share: float, dice: Dice) -> bool:
    """A share of 0 draws nothing, so a run that does not use it sees the batches that it saw."""
    return share > 0 and dice.chance(share)


def _some(share: float, count: int, dice: Dice) -> int:
    """As `_portion`, but a share of 0 draws nothing."""
    return _portion(share, count, dice) if share else 0


def _portion(share: float, count: int, dice: Dice) -> int:
    """That share of `count`, rounded up or down at random."""
    return min(int(share * count + dice.uniform(0, 1)), count)


def _choose(options: Weighted, count: int) -> list[Degradation]:
    weights = torch.tensor([float(weight) for weight, _ in options])
    return [options[i][1] for i in torch.multinomial(weights, count, replacement=True).tolist()]


def _turned(images: Tensor, dice: Dice) -> Tensor:
    """Under a random symmetry of the square, and a random order of the colours."""
    images = v2.functional.horizontal_flip(images) if dice.chance(0.5) else images
    if images.shape[-3] == 3:
        images = v2.functional.permute_channels(images, torch.randperm(3).tolist())
    return images.rot90(dice.integer(0, 3), (-2, -1))
