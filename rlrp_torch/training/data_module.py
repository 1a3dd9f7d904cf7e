"""The LightningDataModule: the user's images and scenes, degraded on the fly or for real."""

import multiprocessing
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn
from torch.utils.data import DataLoader

from rlrp_torch._support.checks import check_count, check_limit
from rlrp_torch._support.limits import (
    LARGEST_CROP,
    MOST_BATCH_PIXELS,
    MOST_DRAWS,
    MOST_VALIDATION_PIXELS,
    MOST_WORKERS,
)
from rlrp_torch.files.formats import MAX_PIXELS
from rlrp_torch.files.reading import Reading
from rlrp_torch.metrics import SSIM_WINDOW
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.units import white_for
from rlrp_torch.training.batches import AnyBatch, Batches, Weighted
from rlrp_torch.training.library import Library
from rlrp_torch.training.pairs import Pairs, matched
from rlrp_torch.training.parts import Drawings, Materials
from rlrp_torch.training.photographs import Photographs, listed, set_aside
from rlrp_torch.training.schedule import is_endless
from rlrp_torch.training.variety import Variety

_TRAINING_STREAM, _VALIDATION_STREAM = 1, 2
_USUAL_NOISE = "student-t:0.03..0.2"
_PLAIN = Variety()
_MOST_DEFAULT_WORKERS = 8
_Files = dict[Path, float]
_Cropped = Callable[[_Files, int], Photographs]
_Library = TypeVar("_Library", bound=Library)


class TrainingData(LightningDataModule):
    """An endless stream of degraded crops, and a fixed validation set.

    An entry of `images`, `degradations` or `noises` is drawn three times as often after "3*".

    Args:
        images: Folders or files of clean images, grey or colour, of any sizes, or the names of
            bundled photographs. Each page of a stack is an image.
        cartoons: The true cartoons of the images, under the same names. One folder, or one for
            each entry of images.
        observed: Real degraded versions of the images, matched in the same way. Without images,
            noisy images to learn from alone, whose noise is independent from pixel to pixel.
        nodata: The stored value that marks a void, for files that do not say so themselves.
        white: The value that is white in floats. By default it is supposed from their values.
        max_pixels: Refuse a larger file.
        scenes: The share of scenes, whose cartoon and texture are known. By default 1
            without images, 0 with them, and 0.5 with both images and drawings.
        drawings: Folders or files of pictures without texture, perhaps transparent.
        materials: Folders or files of textures, which are laid over the drawings.
        blends: The share of the scenes that are made from drawings and materials, if those are
            given. The rest are generated.
        degradations: Each batch draws one, such as student-t:0.03..0.2,keep=0.4,blur=mean:4.
        noises: If given, each image draws its noise from these, whatever its batch's degradation.
        scene_pool: Cut generated scenes out of this many larger ones, which is cheaper.
        shaded: The share of generated scenes with soft shading, as photographs have.
        variety: The shares of lettering, regular patterns and other further kinds of example.
        crop: The side of a training crop.
        batch_size: Crops in a batch, on each device.
        colour: The share of batches in colour. By default, that of the colour files, or
            0.5 with drawings alone.
        augment: A torchvision v2 transform for each crop of an image, after the flips, quarter
            turns and channel shuffles.
        validation_images: By default, every tenth file of each folder of images is set aside.
        validation_batches: Their number; at least one for each degradation is made.
        validation_crop: The side of a validation crop, if not that of a training crop.
        workers: Processes that draw batches. The batches do not depend on their number. By default
            an accelerator on Linux gets up to eight, and any other device none.
        seed: Fixes the training batches. The validation set is the same for every seed.

    Example:
        >>> data = rl.training.TrainingData(degradations="cauchy:0.05", crop=16, batch_size=2)
        >>> data.setup()
        >>> next(iter(data.train_dataloader())).observed.shape
        torch.Size([2, 1, 16, 16])
    """

    def __init__(
        self,
        images: list[str] | str | None = None,
        *,
        cartoons: list[str] | str | None = None,
        observed: list[str] | str | None = None,
        nodata: float | None = None,
        white: float | None = None,
        max_pixels: int = MAX_PIXELS,
        scenes: float | None = None,
        drawings: list[str] | str | None = None,
        materials: list[str] | str | None = None,
        blends: float = 0.5,
        degradations: list[str] | str = _USUAL_NOISE,
        noises: list[str] | str | None = None,
        scene_pool: int = 0,
        shaded: float = 0.0,
        variety: Variety = _PLAIN,
        crop: int = 64,
        batch_size: int = 8,
        colour: float | None = None,
        augment: nn.Module | None = None,
        validation_images: list[str] | str | None = None,
        validation_batches: int = 8,
        validation_crop: int | None = None,
        workers: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.images, self.validation_images = _several(images), _several(validation_images)
        self.drawings, self.materials, self.blends = _several(drawings), _several(materials), blends
        self.cartoons, self.observed = _several(cartoons), _several(observed)
        if scenes is None:
            scenes = 1.0 if not (self.images or self.observed) else 0.5 if self.drawings else 0.0
        self.scenes = scenes
        self.degradations, self.noises = _recipes(degradations), _recipes(noises)
        recipes = (recipe for _, recipe in (*self.degradations, *self.noises))
        self.reading = Reading(nodata, white_for(recipes, white), max_pixels)
        self.scene_pool, self.shaded, self.variety = scene_pool, shaded, variety
        self.crop, self.batch_size, self.colour, self.augment = crop, batch_size, colour, augment
        self.validation_batches = validation_batches
        self.validation_crop = crop if validation_crop is None else validation_crop
        self.workers, self.seed = workers, seed
        self.validation: list[AnyBatch] = []
        self._check()
        self._check_sources()

    def _check(self) -> None:
        for name in ("crop", "validation_crop"):
            check_count(name, getattr(self, name), least=SSIM_WINDOW, most=LARGEST_CROP)
        for name, least in (("batch_size", 1), ("validation_batches", 1), ("scene_pool", 0)):
            check_count(name, getattr(self, name), least=least, most=MOST_DRAWS)
        check_count("workers", self.workers or 0, least=0, most=MOST_WORKERS)
        check_count("seed", self.seed, least=0)
        check_limit("batch_size × crop²", self.batch_size * self.crop**2, MOST_BATCH_PIXELS)
        check_limit(
            "validation_batches × batch_size × validation_crop²",
            self.validation_batches * self.batch_size * self.validation_crop**2,
            MOST_VALIDATION_PIXELS,
        )
        for name in ("scenes", "colour", "shaded", "blends"):
            if not 0 <= (getattr(self, name) or 0) <= 1:
                raise ValueError(f"{name} is a share, from 0 to 1; got {getattr(self, name)}")
        for _, noise in self.noises:
            if not noise.is_noise:
                raise ValueError(f"noises takes noise alone: move {noise} to degradations")
        if not self.degradations:
            raise ValueError("degradations is empty: give at least one, such as student-t:0.1")

    def _check_sources(self) -> None:
        if self.cartoons and not self.images:
            raise ValueError("cartoons needs the images that they are the cartoons of")
        if bool(self.drawings) != bool(self.materials):
            raise ValueError("drawings and materials make scenes together: give both")
        if self.variety != _PLAIN and (
            not (self.images and self.drawings) or self.cartoons or self.observed
        ):
            raise ValueError("variety takes images, drawings and materials, and no paired files")
        if self.drawings and not self.scenes:
            raise ValueError("scenes is 0, so the drawings and materials would not be used")
        if self.scenes < 1 and not (self.images or self.observed):
            raise ValueError(f"scenes is {self.scenes}, but there are no images for the rest")
        if self.observed and not self.images and self.scenes:
            raise ValueError(
                "observed without images is scored on hidden pixels: it takes no scenes"
            )
        degrades = self.noises or self.degradations != _recipes(_USUAL_NOISE)
        if self.observed and degrades and not self.scenes:
            raise ValueError("observed images are degraded already: drop degradations and noises")

    def setup(self, stage: str = "fit") -> None:
        """Read and check every file, and draw the validation set."""
        if self.validation:
            return
        roles, cropped = self._kind_of_files()
        files = _files(self.images or self.observed)
        held_out = _files(self.validation_images) or {f: files[f] for f in set_aside(files)}
        apart = {file.resolve() for file in held_out}
        files = {file: weight for file, weight in files.items() if file.resolve() not in apart}
        photographs = None
        if self.images or self.observed:
            photographs = _usable(cropped(files, self.crop), "training")
        colour = self.colour
        if colour is None and photographs:
            colour = len(photographs.in_colour) / len(photographs.files)
        elif colour is None:
            colour = 0.5 if self.drawings else 0.0
        parts = held_out_parts = None
        if self.drawings:
            drawings = _divided(Drawings, _files(self.drawings), "drawing", self.reading)
            materials = _divided(Materials, _files(self.materials), "material", self.reading)
            parts, held_out_parts = (drawings[0], materials[0]), (drawings[1], materials[1])
        self.training = Batches(
            photographs,
            scenes=self.scenes,
            colour=colour,
            degradations=self.degradations,
            noises=self.noises,
            scene_pool=self.scene_pool,
            shaded=self.shaded,
            crop=self.crop,
            batch_size=self.batch_size,
            seed=(_TRAINING_STREAM, self.seed),
            augment=self.augment,
            parts=parts,
            blends=self.blends,
            roles=roles,
            variety=self.variety,
        )
        self.validation = self._draw_validation(cropped, held_out, held_out_parts)

    def _kind_of_files(self) -> tuple[tuple[str, ...], _Cropped]:
        """What the images of a crop are, and how the files are read."""
        if self.observed and not self.images:
            return ("observed",), partial(Photographs, reading=self.reading)
        sources = [source for _, source in map(_weighted, self.images)]
        partners = {}
        if self.cartoons:
            partners["cartoon"] = matched(sources, self.cartoons, "cartoon")
        if self.observed:
            partners["observed"] = matched(sources, self.observed, "observed version")
        paired = partial(Pairs, partners=list(partners.values()), reading=self.reading)
        return ("clean", *partners), paired

    def _draw_validation(
        self, cropped: _Cropped, held_out: _Files, parts: tuple[Drawings, Materials] | None
    ) -> list[AnyBatch]:
        photographs = None
        if self.validation_images:
            photographs = _usable(cropped(held_out, self.validation_crop), "validation")
        elif self.training.photographs:
            photographs = cropped(held_out, self.validation_crop)
            if not photographs.files:
                rank_zero_warn("no usable image is set aside, so validation uses training images")
                files = dict.fromkeys(self.training.photographs.files, 1.0)
                photographs = _usable(cropped(files, self.validation_crop), "validation")
        batches = replace(
            self.training,
            photographs=photographs,
            scenes=self.scenes if self.images or not photographs else 0.0,
            crop=self.validation_crop,
            seed=(_VALIDATION_STREAM, 0),
            scene_pool=0,
            augment=None,
            variety=replace(self.variety, trimmed=0),
            parts=parts,
        )
        kinds = len(self.degradations)
        return [
            replace(batches, degradations=[self.degradations[number % kinds]])[number]
            for number in range(max(self.validation_batches, kinds))
        ]

    def train_dataloader(self) -> "_Stream":
        if self.trainer is not None and is_endless(self.trainer):
            rank_zero_warn("the batches never end: give the Trainer max_steps or max_time")
        return _Stream(self)

    def val_dataloader(self) -> DataLoader[AnyBatch]:
        batches: Any = self.validation
        return DataLoader(batches, batch_size=None, generator=torch.Generator())

    @classmethod
    def load_from_checkpoint(cls, *args: Any, **options: Any) -> Self:  # type: ignore[override]
        """Without Lightning's instantiator, which would import the classes that the file names."""
        options.setdefault("_instantiator", None)
        return super().load_from_checkpoint(*args, **options)

    # There is no third set: to score other images, pass Trainer.test a DataLoader of them.
    test_dataloader = predict_dataloader = val_dataloader


class _Stream:
    """This rank's batches, from the step that the trainer has reached.

    It is no DataLoader, because Lightning would give that a sampler that lists every index.
    """

    def __init__(self, data: TrainingData) -> None:
        self.data = data

    def __iter__(self) -> Iterator[AnyBatch]:
        first, ranks = 0, 1
        if (trainer := self.data.trainer) is not None:
            ranks = trainer.world_size
            drawn = trainer.global_step * trainer.accumulate_grad_batches
            first = drawn * ranks + trainer.global_rank
        workers = _default_workers(trainer) if self.data.workers is None else self.data.workers
        loader = DataLoader(
            self.data.training,
            batch_size=None,
            sampler=range(first, sys.maxsize, ranks),
            num_workers=workers,
            multiprocessing_context="fork" if workers and self.data.workers is None else None,
            generator=torch.Generator(),
        )
        return iter(loader)


def _default_workers(trainer: Trainer | None) -> int:
    """An accelerator would wait for its batches, while a CPU needs its cores for the steps.

    Only forked workers come unasked, since any others run the user's script again.
    """
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    if trainer is None or trainer.strategy.root_device.type == "cpu" or not can_fork:
        return 0
    spare_cores = len(os.sched_getaffinity(0)) // trainer.num_devices - 1
    return min(max(spare_cores, 1), _MOST_DEFAULT_WORKERS)


def _several(value: Any) -> list[Any]:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]


def _weighted(entry: object) -> tuple[float, str]:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*\*\s*(.+)", str(entry))
    if match and float(match[1]) == 0:
        raise ValueError(f"the weight before * in {entry!r} must be above 0")
    return (float(match[1]), match[2]) if match else (1.0, str(entry))


def _recipes(entries: list[str] | str | None) -> Weighted:
    return [(weight, Degradation.parse(text)) for weight, text in map(_weighted, _several(entries))]


def _files(sources: list[str]) -> _Files:
    return {file: weight for weight, source in map(_weighted, sources) for file in listed(source)}


def _divided(
    kind: type[_Library], files: _Files, what: str, reading: Reading
) -> tuple[_Library, _Library]:
    """The files to train on, and those to validate on."""
    apart = {file: files[file] for file in set_aside(files)}
    training = kind({file: weight for file, weight in files.items() if file not in apart}, reading)
    validation = kind(apart, reading)
    if not training.files:
        raise ValueError(f"no training {what} is usable ({training.rejected[0]})")
    if not validation.files:
        rank_zero_warn(f"no usable {what} is set aside, so validation uses training {what}s")
    return training, validation if validation.files else training


def _usable(photographs: Photographs, purpose: str) -> Photographs:
    if not photographs.files:
        cause = photographs.rejected[0] if photographs.rejected else "all are for validation"
        raise ValueError(f"no {purpose} image is usable ({cause})")
    return photographs
