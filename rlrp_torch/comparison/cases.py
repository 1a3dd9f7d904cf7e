"""The images of a comparison, and the observations made from them."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.atomic import PathLike
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.files.images import find_images, read_image
from rlrp_torch.files.partners import Partners, check_fit
from rlrp_torch.operators import Operator
from rlrp_torch.simulation.crop import centre
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.samples import SAMPLES, sample_path
from rlrp_torch.simulation.scenes import synthetic_scene

Images = PathLike | Iterable[PathLike] | Mapping[str, Tensor | tuple[Tensor, ...]]
Degrade = Callable[[Tensor, int], tuple[Tensor, Operator]]

SCENE_SIZE = 128
_Pair = tuple[Tensor, Tensor | None]


@dataclass(frozen=True)
class Subject:
    """A clean (C, H, W) image. `origin` identifies its pixels before cropping."""

    name: str
    clean: Tensor
    cartoon: Tensor | None
    origin: str


@dataclass(frozen=True)
class Case:
    """One observation, (1, C, H, W), which every method is given."""

    subject: Subject
    observed: Tensor
    operator: Operator
    key: str


def observe(subject: Subject, degrade: Degrade, seed: int) -> Case:
    # Seeding by name keeps an image's noise the same when other images join the run.
    own_seed = int(fingerprint(subject.name, seed)[:8], 16)
    observed, operator = degrade(subject.clean[None].clone(), own_seed)
    recipe = None if isinstance(degrade, Degradation) else degrade
    key = fingerprint(subject.clean, subject.cartoon, observed, recipe)
    return Case(subject, observed, operator, key)


def named_degradations(recipes: Any) -> dict[str, Degrade]:
    """Accept one recipe, a list of them, or a mapping from a name to each."""
    if not isinstance(recipes, list | tuple | Mapping):
        recipes = [recipes]
    if not recipes:
        raise ValueError("degradations is empty: write none to compare on clean images")
    if isinstance(recipes, Mapping) and any(isinstance(r, int | float) for r in recipes.values()):
        raise ValueError(f"degradations maps names to recipes: put {dict(recipes)} in a list")
    given = recipes.values() if isinstance(recipes, Mapping) else recipes
    parsed = [recipe if callable(recipe) else Degradation.parse(recipe) for recipe in given]
    names = recipes if isinstance(recipes, Mapping) else (getattr(d, "__name__", d) for d in parsed)
    return {printable(name): degrade for name, degrade in zip(names, parsed, strict=True)}


def load_subjects(
    images: Images, *, size: int | None, grey: bool, cartoons: PathLike | None, purpose: str
) -> list[Subject]:
    """Read and crop images. Synthetic scenes differ with `purpose`."""
    if isinstance(images, Mapping):
        pairs = {printable(name): _from_tensors(name, value) for name, value in images.items()}
    elif isinstance(images, Tensor):
        raise TypeError('give each tensor a name, as in images={"wall": tensor}')
    else:
        sources = [images] if isinstance(images, str | os.PathLike) else list(images)
        pairs = dict(_from_sources(sources, size, grey, cartoons, purpose))
    if not pairs:
        raise ValueError(f"there are no images for {purpose}")
    subjects = []
    for name, (clean, cartoon) in pairs.items():
        if cartoon is not None:
            check_fit(name, clean, "its true cartoon", cartoon)
            cartoon = centre(cartoon, size)
        subjects.append(Subject(name, centre(clean, size), cartoon, fingerprint(clean)))
    return subjects


def printable(name: object) -> str:
    """Spell out line breaks, control characters and undecodable bytes in a name."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(name))


def _from_tensors(name: str, value: object) -> _Pair:
    parts = value[:2] if isinstance(value, tuple) else (value,)
    for part in parts:
        if not (isinstance(part, Tensor) and part.is_floating_point()):
            raise TypeError(f"image {name!r} must be a float tensor, or a pair (image, cartoon)")
        if part.ndim not in (2, 3) or (part.ndim == 3 and part.shape[2] <= 4 < part.shape[0]):
            raise ValueError(f"image {name!r} must be (H, W) or (C, H, W), not {tuple(part.shape)}")
        if not part.isfinite().all():
            raise ValueError(f"image {name!r} has NaN or infinite pixels")
    clean, *cartoon = (part.detach().cpu().reshape(-1, *part.shape[-2:]) for part in parts)
    return clean, cartoon[0] if cartoon else None


def _from_sources(
    sources: list[PathLike], size: int | None, grey: bool, cartoons: PathLike | None, purpose: str
) -> Iterator[tuple[str, _Pair]]:
    files: list[Path] = []
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            raise ValueError(
                f"expected a path to images for {purpose}, got {type(source).__name__}"
            )
        if Path(source).exists():
            files += find_images(source)
        elif source in SAMPLES:
            files.append(sample_path(str(source)))
        elif match := re.fullmatch(r"synthetic:(\d+)", str(source)):
            for index in range(1, int(match[1]) + 1):
                generator = torch.Generator().manual_seed(int(fingerprint(purpose, index)[:8], 16))
                scene = synthetic_scene(size or SCENE_SIZE, generator=generator, textured=True)
                yield f"scene {index}", (scene.image, scene.cartoon)
        else:
            raise FileNotFoundError(
                f"{source} is no file, folder or synthetic:COUNT, nor one of {', '.join(SAMPLES)}"
            )
    names = [file.name for file in dict.fromkeys(files)]
    truths = Partners(cartoons, "cartoon") if files and cartoons is not None else None
    for file in dict.fromkeys(files):
        name = file.name if names.count(file.name) == 1 else file.as_posix()
        cartoon = None if truths is None else read_image(truths.of(file), grey=grey)
        yield printable(name), (read_image(file, grey=grey), cartoon)
