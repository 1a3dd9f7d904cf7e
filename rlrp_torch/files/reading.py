"""How every command and the scores take an image: its pages, its missing pixels and its range."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.atomic import PathLike
from rlrp_torch._support.checks import check_count, check_weight
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.arrays import as_planes, supposed_white, type_white, white_beside
from rlrp_torch.files.formats import MAX_PIXELS
from rlrp_torch.files.images import open_pages
from rlrp_torch.files.partners import MismatchError
from rlrp_torch.files.picture import FLOAT_BITS, Pages, Picture, changed
from rlrp_torch.solvers.inputs import as_float

# The range is told from a sample: so many pages, and about so many pixels of each.
_SAMPLED_PAGES, _SAMPLED_PIXELS = 16, 2**16


@dataclass(frozen=True)
class Reading:
    """What a user says of files that do not say it themselves, and what was supposed instead.

    Attributes:
        nodata: The stored value that marks a void.
        white: The stored value that is white in a file of floats or 32-bit integers.
        max_pixels: A larger file is refused.
    """

    nodata: float | None = None
    white: float | None = None
    max_pixels: int = MAX_PIXELS
    _said: set[float] = field(default_factory=set, init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        check_count("max_pixels", self.max_pixels, least=0)
        if self.white is not None:
            check_weight("white", self.white)

    def open(self, path: PathLike, *, as_stored: bool = True, copies: int = 1) -> Pages:
        """A file's pages with their voids. Floats keep their values."""
        return open_pages(
            path, max_pixels=self.max_pixels, copies=copies, as_stored=as_stored, nodata=self.nodata
        )

    def clean(self, *paths: PathLike, **options: Any) -> list[Pages]:
        """Versions of one image, to degrade or to score by: white is 1, and NaN is a void."""
        versions = [changed(self.open(path, **options), _nan_as_void) for path in paths]
        return self.in_range(paths, versions)

    def given(self, name: str, *images: Any) -> list[Pages]:
        """The same for tensors, arrays and PIL images. The first is called `name` in messages."""
        names = [name, *(["its partner"] * (len(images) - 1))]
        return self.in_range(names, [[_picture(name, image)] for image in images])

    def in_range(self, names: Sequence[Any], versions: Sequence[Pages]) -> list[Pages]:
        """Versions of one image, with as many pages each, scaled so that white is 1."""
        for name, pages in zip(names, versions, strict=True):
            if len(pages) != len(versions[0]):
                counts = f"{len(versions[0])} pages, but {name} has {len(pages)}"
                raise MismatchError(f"{names[0]} has {counts}")
        whites = [pages[0].stated_white or self.white for pages in versions]
        if None in whites:
            samples = list(map(_sample, versions))
            lead = next((index for index, white in enumerate(whites) if white), 0)
            white = whites[lead] or supposed_white(samples[lead])
            for index, name in enumerate(names):
                if whites[index] is None:
                    whites[index] = found = white_beside(samples[index], samples[lead], white)
                    self._note_range(name, found)
        return [
            pages if pages[0].stated_white else changed(pages, partial(with_white, white or 1))
            for pages, white in zip(versions, whites, strict=True)
        ]

    def _note_range(self, name: object, white: float) -> None:
        if white != 1 and white not in self._said:  # A thousand files get one note.
            self._said.add(white)
            warn_caller(
                f"{name} does not state its range, so 0 to {white:.0f} is supposed for it and its "
                "like; the option white sets another"
            )


def shown_white(pages: Pages) -> float:
    """A white under which floats make a picture: the usual one, if it leaves anything to see."""
    values = _sample(pages)
    white, sizes = supposed_white(values), values[values.isfinite() & (values != 0)].abs()
    bright = float(sizes.kthvalue(math.ceil(0.9 * len(sizes))).values) if len(sizes) else white
    return (
        white if white / 255 < bright < 1.5 * white else 2.0 ** math.ceil(math.log2(1.25 * bright))
    )


def _picture(name: str, image: Any) -> Picture:
    planes, known = as_planes(image)
    if planes.dim() not in (2, 3):
        raise ValueError(f"{name} must be one image, not of shape {tuple(planes.shape)}")
    pixels = as_float(planes.detach().cpu()).reshape(-1, *planes.shape[-2:])
    page = Picture(pixels, bits=FLOAT_BITS, white=type_white(planes))
    page = page.with_voids(None if known is None else ~known.expand_as(pixels))
    if not page.filled.isfinite().all():
        raise ValueError(f"{name} has NaN or infinite pixels; a masked array can hide them")
    return page


def _nan_as_void(page: Picture) -> Picture:
    if page.pixels.sum().isfinite():
        return page
    page = page.with_voids(~page.pixels.isfinite())
    return replace(page, nodata=math.nan) if page.nodata is None else page


def _sample(pages: Pages) -> Tensor:
    """Some of the known values, in the file's own units."""
    values = []
    for index in range(0, len(pages), math.ceil(len(pages) / _SAMPLED_PAGES)):
        page = pages[index]
        step = math.ceil(math.sqrt(page.pixels[0].numel() / _SAMPLED_PIXELS))
        pixels, known = page.pixels[:, ::step, ::step], page.known
        pixels = pixels if known is None else pixels.masked_select(known[:, ::step, ::step])
        values.append(pixels.flatten() * float(page.written_white))
    return torch.cat(values)


def with_white(white: float, page: Picture) -> Picture:
    """A page whose stored value `white` is 1. It is still written in its own units."""
    divisor = white / page.written_white
    if divisor == 1 or page.stated_white:
        return page
    return replace(
        page,
        pixels=page.pixels / divisor,
        alpha=None if page.alpha is None else page.alpha / divisor,
        white=white,
        header=page.header and replace(page.header, white=white),
    )
