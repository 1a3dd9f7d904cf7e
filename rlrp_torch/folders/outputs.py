"""The format and depth of a run's outputs, and where they wait for the last page of their stack."""

import os
import tempfile
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from rlrp_torch._support.atomic import errors_name
from rlrp_torch._support.messages import note
from rlrp_torch.files.formats import format_by_content
from rlrp_torch.files.images import at_depth
from rlrp_torch.files.picture import FLOAT_BITS, Pages, Picture, changed
from rlrp_torch.folders.settings import FileSettings

_LEAST_OPAQUE_OR_CLEAR = 0.01  # As a share of true alpha.
_MEMORY_BYTES = 2**24


def output_form(source: Path, pages: Pages, settings: FileSettings) -> tuple[str, Pages]:
    """The suffix of the files made from `source`, and its pages at the depth to write them in."""
    floats = settings.float or any(page.bits == FLOAT_BITS for page in pages)
    first = pages[0]
    bands = len(first.pixels) not in (1, 3)
    suffix = settings.format or {"TIFF": "tif", "NPY": "npy"}.get(format_by_content(source) or "")
    suffix = suffix or ("tif" if floats or bands or first.header or len(pages) > 1 else "png")
    if suffix == "png" and (bands or len(pages) > 1):
        content = f"{len(first.pixels)} bands" if bands else f"{len(pages)} pages"
        raise ValueError(f"{source}: PNG cannot hold its {content}; use --format tif")
    for loss in _losses(source, first, suffix):
        note(f"warning: {source}: {loss}")
    if suffix == "png":
        return suffix, changed(pages, lambda page: at_depth(page, min(page.bits, 16)))
    if settings.float or settings.format == "npy":
        pages = changed(pages, lambda page: at_depth(page, FLOAT_BITS))
    if not floats:
        return suffix, pages
    double = any(page.pixels.dtype == torch.float64 for page in pages)

    def in_one_type(page: Picture) -> Picture:
        white = page.white if page.bits == FLOAT_BITS else page.written_white
        pixels = page.pixels.double() if double else page.pixels
        return replace(page, pixels=pixels, bits=FLOAT_BITS, white=white)

    return suffix, changed(pages, in_one_type)


def _losses(source: Path, page: Picture, suffix: str) -> Iterator[str]:
    if page.header and page.header.is_measured and suffix != "tif":
        yield "only TIFF holds its georeference or calibration"
    if not (page.header and page.header.georeference):
        ending = source.suffix
        for world in (f"{ending[:2]}{ending[-1:]}w", f"{ending}w", ".wld", f"{ending}.aux.xml"):
            if os.path.lexists(path := source.with_name(source.stem + world)):
                yield f"what {path.name} records, such as a georeference, is not carried"
    if page.alpha is not None and not page.alpha.any():
        yield "it is wholly transparent, so all its pixels are missing"
    if page.header and page.alpha is not None and page.alpha.min() < page.alpha.max():
        ends = (page.alpha == 0) | (page.alpha >= 1)
        if ends.count_nonzero() < _LEAST_OPAQUE_OR_CLEAR * ends.numel():
            yield "the file marks one band as alpha, so it is copied unchanged"


class Spool:
    """Images that go to disk once they are many, in a file without a name, which nothing outlives.

    It lies beside `output`, which errors name: the system's temporary folder is often memory too.
    """

    def __init__(self, output: Path, *, pages: int) -> None:
        self.output, self.single = output, pages == 1
        self._held: dict[Hashable, Tensor | int] = {}  # Each image, or its place in the file.
        output.parent.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, dir=str(output.parent))  # noqa: SIM115

    def __setitem__(self, key: Hashable, image: Tensor) -> None:
        self._held[key] = image if self.single else self._file.seek(0, 2)
        if not self.single:
            with errors_name(self.output):
                np.save(self._file, image.contiguous().numpy())
                self._file.flush()

    def __getitem__(self, key: Hashable) -> Tensor:
        if isinstance(held := self._held[key], Tensor):
            return held
        self._file.seek(held)
        return torch.from_numpy(np.load(self._file))

    def close(self) -> None:
        self._held.clear()
        with suppress(OSError):  # A write that failed would fail again.
            self._file.close()
