"""The images of a comparison, and the observations made from them."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rlrp_torch._support.atomic import PathLike
from rlrp_torch._support.checks import check_limit
from rlrp_torch._support.limits import LARGEST_CROP, MOST_DRAWS
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.files.formats import split_variable
from rlrp_torch.files.images import find_images, luma, without_sidecars
from rlrp_torch.files.partners import Partners, check_fit
from rlrp_torch.files.picture import Pages, Picture
from rlrp_torch.files.reading import Reading
from rlrp_torch.operators import Operator
from rlrp_torch.simulation.crop import centre
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.samples import SAMPLES, sample_path
from rlrp_torch.simulation.scenes import synthetic_scene

Images = PathLike | Iterable[PathLike] | Mapping[str, Any]
Degrade = Callable[[Tensor, int], tuple[Tensor, Operator]]

SCENE_SIZE = 128
_Versions = list[Pages]  # An image, and perhaps its true cartoon.


class Source(NamedTuple):
    """What another folder's picture of an image must match: its name, page and whole shape."""

    name: Path = Path()
    shape: tuple[int, ...] = ()
    page: int = 0
    pages: int = 1


@dataclass(frozen=True)
class Subject:
    """A clean (C, H, W) image. `origin` identifies its pixels before cropping.

    Pixels that are not `known` have been filled in, and are not scored.
    """

    name: str
    clean: Tensor
    cartoon: Tensor | None
    origin: str
    known: Tensor | None = None
    source: Source = field(default_factory=Source)


@dataclass(frozen=True)
class Case:
    """One observation, (1, C, H, W), which every method is given."""

    subject: Subject
    observed: Tensor
    operator: Operator
    key: str

    @property
    def is_clean(self) -> bool:
        return torch.equal(self.observed[0], self.subject.clean)


def observe(subject: Subject, degrade: Degrade, seed: int) -> Case:
    # Seeding by name keeps an image's noise the same when other images join the run.
    own_seed = int(fingerprint(subject.name, seed)[:8], 16)
    observed, operator = degrade(subject.clean[None].clone(), own_seed)
    recipe = None if isinstance(degrade, Degradation) else degrade
    holes = [] if subject.known is None else [subject.known]
    key = fingerprint(subject.clean, subject.cartoon, observed, recipe, *holes)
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
    images: Images,
    *,
    size: int | None,
    grey: bool,
    cartoons: PathLike | None,
    purpose: str,
    reading: Reading | None = None,
) -> list[Subject]:
    """Read and crop images, each page as one. Synthetic scenes differ with `purpose`."""
    reading = reading or Reading()
    if isinstance(images, Mapping):
        found, grey = _from_arrays(images, reading), False  # That option is for files.
    elif hasattr(images, "shape"):
        raise TypeError('give each tensor a name, as in images={"wall": tensor}')
    else:
        sources = [images] if isinstance(images, str | os.PathLike) else list(images)
        found = _from_sources(sources, size, cartoons, purpose, reading)
    subjects = {}
    for name, versions in found:
        for number, pages in enumerate(zip(*versions, strict=True), 1):
            title = printable(name if len(versions[0]) == 1 else f"{name}, page {number}")
            source = Source(Path(name), page=number - 1, pages=len(versions[0]))
            subject = _subject(title, pages, size, grey, source)
            if subject.known is None or subject.known.any():
                subjects[title] = subject
            else:
                warn_caller(f"skipped {title}: none of the pixels to score is known")
    if not subjects:
        raise ValueError(f"there are no images for {purpose}")
    return list(subjects.values())


def printable(name: object) -> str:
    """Spell out line breaks, control characters and undecodable bytes in a name."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(name))


def _subject(
    name: str, pages: Sequence[Picture], size: int | None, grey: bool, source: Source
) -> Subject:
    clean, *cartoons = (luma(page.filled, name) if grey else page.filled for page in pages)
    cartoon = None
    if cartoons:
        check_fit(name, clean, "its true cartoon", cartoons[0])
        cartoon = centre(cartoons[0], size)
    known = None
    if masks := [mask for page in pages if (mask := page.known) is not None]:
        known = reduce(torch.logical_and, masks)
        known = centre(known.all(0, keepdim=True) if grey else known, size)
    source = source._replace(shape=clean.shape)
    return Subject(name, centre(clean, size), cartoon, fingerprint(clean), known, source)


def _from_arrays(images: Mapping[str, Any], reading: Reading) -> Iterator[tuple[str, _Versions]]:
    for name, value in images.items():
        parts = value[:2] if isinstance(value, tuple) else (value,)
        yield str(name), reading.given(f"image {name!r}", *parts)


def _from_sources(
    sources: list[PathLike],
    size: int | None,
    cartoons: PathLike | None,
    purpose: str,
    reading: Reading,
) -> Iterator[tuple[str, _Versions]]:
    files: list[Path] = []
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            raise ValueError(
                f"expected a path to images for {purpose}, got {type(source).__name__}"
            )
        if split_variable(Path(source))[0].exists():
            files += find_images(source)
        elif source in SAMPLES:
            files.append(sample_path(str(source)))
        elif match := re.fullmatch(r"synthetic:(\d+)", str(source)):
            check_limit("the number of synthetic scenes", int(match[1]), MOST_DRAWS)
            check_limit("the size of synthetic scenes", size or SCENE_SIZE, LARGEST_CROP)
            for index in range(1, int(match[1]) + 1):
                generator = torch.Generator().manual_seed(int(fingerprint(purpose, index)[:8], 16))
                scene = synthetic_scene(size or SCENE_SIZE, generator=generator, textured=True)
                yield f"scene {index}", [[Picture(scene.image)], [Picture(scene.cartoon)]]
        else:
            raise FileNotFoundError(
                f"{source} is no file, folder or synthetic:COUNT, nor one of {', '.join(SAMPLES)}"
            )
    files = without_sidecars(list(dict.fromkeys(files)))
    names = Counter(Path(file.name) for file in files)
    truths = Partners(cartoons, "cartoon", names) if files and cartoons is not None else None
    for file in files:
        name = file.name if names[Path(file.name)] == 1 else file.as_posix()
        yield name, reading.clean(file, *([] if truths is None else [truths.of(file)]))
