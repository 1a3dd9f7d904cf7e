"""Batches drawn on the fly. Each depends on the seed and on its own number, and on nothing else.

So workers and ranks draw independently, and a resumed run sees what an unbroken one would have.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from rlrp_torch.operators import Identity, Operator, first_guess
from rlrp_torch.simulation.blends import blended_scene
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.scenes import synthetic_scene
from rlrp_torch.training.hiding import HiddenBatch, hide
from rlrp_torch.training.parts import Drawings, Materials
from rlrp_torch.training.photographs import Photographs

Weighted = Sequence[tuple[float, Degradation]]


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


@dataclass(frozen=True)
class Batches(Dataset[Batch | HiddenBatch]):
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
    _pool: dict[tuple[int, int], Tensor] = field(default_factory=dict, init=False)

    def __getitem__(self, index: int) -> Batch | HiddenBatch:
        with _seeded(*self.seed, 0, index) as dice:
            channels = 3 if dice.chance(self.colour) else 1
            size = self.batch_size
            # Real observations have no operator, so they share no batch with degraded scenes.
            if "observed" in self.roles:
                scenes = size * dice.chance(self.scenes)
            else:
                scenes = min(int(self.scenes * size + dice.uniform(0, 1)), size)
            crops = [
                dict(zip(("clean", "cartoon"), self._scene(channels, dice), strict=True))
                for _ in range(scenes)
            ]
            crops += [self._photograph(channels, dice) for _ in range(scenes, size)]
            return self._batch(crops, dice)

    def _batch(self, crops: list[dict[str, Tensor]], dice: Dice) -> Batch | HiddenBatch:
        operator: Operator = Identity()
        if "observed" in crops[0]:
            observed = torch.stack([crop["observed"] for crop in crops])
            if "clean" not in crops[0]:
                return hide(observed, dice.generator)
        clean = torch.stack([crop["clean"] for crop in crops])
        if "observed" not in crops[0]:
            (degrade,) = _choose(self.degradations, 1)
            noises = _choose(self.noises, len(crops)) if self.noises else []
            observed, operator = degrade(clean, generator=dice.generator, noises=noises)
        cartoon = torch.stack([crop.get("cartoon", crop["clean"]) for crop in crops])
        has_parts = torch.tensor(["cartoon" in crop for crop in crops])
        return Batch(observed, operator, clean, cartoon, has_parts)

    def _scene(self, channels: int, dice: Dice) -> Tensor:
        """An image stacked on its cartoon."""
        if self.parts and dice.chance(self.blends):
            drawings, materials = self.parts
            scene = blended_scene(self.crop, channels, dice, drawings.draw, materials.draw)
            return _turned(torch.stack([scene.image, scene.cartoon]), dice)
        if not self.scene_pool:
            return self._new_scene(self.crop, channels, dice)
        share = self.colour if channels == 3 else 1 - self.colour
        key = channels, dice.integer(0, int(share * (self.scene_pool - 1)))
        if key not in self._pool:
            with _seeded(*self.seed, *key) as own_dice:
                self._pool[key] = self._new_scene(2 * self.crop, channels, own_dice).half()
        top, left = dice.integer(0, self.crop), dice.integer(0, self.crop)
        window = self._pool[key][..., top : top + self.crop, left : left + self.crop]
        return _turned(window.float(), dice)

    def _new_scene(self, side: int, channels: int, dice: Dice) -> Tensor:
        crops = [self.photographs.crop(1)] if self.photographs else []
        details = [crop.flatten(0, -3)[:1] for crop in crops]  # Without their partners.
        shaded = self.shaded > 0 and dice.chance(self.shaded)
        scene = synthetic_scene(
            side, channels=channels, generator=dice.generator, photographs=details, shaded=shaded
        )
        return torch.stack([scene.image, scene.cartoon])

    def _photograph(self, channels: int, dice: Dice) -> dict[str, Tensor]:
        assert self.photographs is not None
        crop = self.photographs.crop(channels)
        # A real blur has a direction, and each colour of a real sensor has its own noise.
        crop = crop if "observed" in self.roles else _turned(crop, dice)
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


def _choose(options: Weighted, count: int) -> list[Degradation]:
    weights = torch.tensor([weight for weight, _ in options])
    return [options[i][1] for i in torch.multinomial(weights, count, replacement=True).tolist()]


def _turned(images: Tensor, dice: Dice) -> Tensor:
    """Under a random symmetry of the square, and a random order of the colours."""
    images = v2.functional.horizontal_flip(images) if dice.chance(0.5) else images
    if images.shape[-3] == 3:
        images = v2.functional.permute_channels(images, torch.randperm(3).tolist())
    return images.rot90(dice.integer(0, 3), (-2, -1))
