"""The images of a comparison, and the observations made from them."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rlrp_torch._support.atomic import PathLike
from rlrp_torch._support.checks import check_limit
from rlrp_torch._support.limits import LARGEST_CROP, MOST_DRAWS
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
Versions = list[Pages]  # An image, and perhaps its true cartoon.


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


@dataclass(frozen=True)
class Entry:
    """A file, a scene or an array, not yet read. `purpose` is "scoring" or "tuning"."""

    name: str
    purpose: str
    read: Callable[[Reading], Versions]
    grey: bool = False

    @property
    def is_scored(self) -> bool:
        return self.purpose == "scoring"

    def subject(self, versions: Versions, page: int, size: int | None) -> Subject:
        """One page of what `read` gave, cropped."""
        count = len(versions[0])
        title = printable(self.name if count == 1 else f"{self.name}, page {page + 1}")
        source = Source(Path(self.name), page=page, pages=count)
        return _subject(title, [pages[page] for pages in versions], size, self.grey, source)


def observe(subject: Subject, degrade: Degrade, seed: int, recipe_key: str | None) -> Case:
    """`recipe_key` is the fingerprint of a user's own function."""
    # Seeding by name keeps an image's noise the same when other images join the run.
    own_seed = int(fingerprint(subject.name, seed)[:8], 16)
    torch.default_generator.manual_seed(own_seed)  # For a function that passes over its seed.
    observed, operator = degrade(subject.clean[None].clone(), own_seed)
    holes = [] if subject.known is None else [subject.known]
    key = fingerprint(subject.clean, subject.cartoon, observed, recipe_key, *holes)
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


def find_entries(
    images: Images, *, size: int | None, grey: bool, cartoons: PathLike | None, purpose: str
) -> list[Entry]:
    """What there is to read. Synthetic scenes differ with `purpose`."""
    found: Iterable[tuple[str, Callable[[Reading], Versions]]]
    if isinstance(images, Mapping):
        found = ((str(name), _Given(images, name)) for name in images)
        grey = False  # That option is for files.
    elif hasattr(images, "shape"):
        raise TypeError('give each tensor a name, as in images={"wall": tensor}')
    else:
        sources = [images] if isinstance(images, str | os.PathLike) else list(images)
        found = _from_sources(sources, size, cartoons, purpose)
    if not (readers := dict(found)):
        raise ValueError(f"there are no images for {purpose}")
    return [Entry(name, purpose, read, grey) for name, read in readers.items()]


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


@dataclass(frozen=True)
class _Given:
    """One value of a user's mapping, which may make its values only as they are asked for."""

    images: Mapping[Any, Any]
    name: Any

    def __call__(self, reading: Reading) -> Versions:
        return reading.given(f"image {self.name!r}", *self._parts())

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker gets this image alone. A tensor's view would take the whole storage with it.
        parts = (p.detach().cpu().clone() if isinstance(p, Tensor) else p for p in self._parts())
        return _Given, ({self.name: tuple(parts)}, self.name)

    def _parts(self) -> tuple[Any, ...]:
        value = self.images[self.name]
        return value[:2] if isinstance(value, tuple) else (value,)


def _scene(purpose: str, index: int, size: int, _: Reading) -> Versions:
    generator = torch.Generator().manual_seed(int(fingerprint(purpose, index)[:8], 16))
    scene = synthetic_scene(size, generator=generator, textured=True)
    return [[Picture(scene.image)], [Picture(scene.cartoon)]]


def _files(paths: list[Path], reading: Reading) -> Versions:
    return reading.clean(*paths)


def _from_sources(
    sources: list[PathLike], size: int | None, cartoons: PathLike | None, purpose: str
) -> Iterator[tuple[str, Callable[[Reading], Versions]]]:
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
                yield f"scene {index}", partial(_scene, purpose, index, size or SCENE_SIZE)
        else:
            raise FileNotFoundError(
                f"{source} is no file, folder or synthetic:COUNT, nor one of {', '.join(SAMPLES)}"
            )
    files = without_sidecars(list(dict.fromkeys(files)))
    names = Counter(Path(file.name) for file in files)
    truths = Partners(cartoons, "cartoon", names) if files and cartoons is not None else None
    for file in files:
        name = file.name if names[Path(file.name)] == 1 else file.as_posix()
        yield name, partial(_files, [file] if truths is None else [file, truths.of(file)])
