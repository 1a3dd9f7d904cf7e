"""Which planes a TIFF holds, and along which axes. Its IFDs alone do not always tell."""

import json
import math
import struct
from collections.abc import Iterator
from dataclasses import replace

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, TiffPage, TiffPageSeries

from rlrp_torch.files.formats import tiff_header
from rlrp_torch.files.formats.npy import FEW_BANDS
from rlrp_torch.files.formats.tiff_header import DESCRIPTION, TiffSource
from rlrp_torch.files.picture import Samples

# Microscopes whose own tags cannot be carried, but from which tifffile reads the axes.
_MICROSCOPES = {"lsm", "stk", "fluoview", "sis", "scanimage"}
# Their descriptions would make readers look for tags and pyramids that an output lacks.
_VENDORS = {*_MICROSCOPES, "svs", "scn", "qpi", "bif", "ndpi", "philips", "avs", "indica"}
_IMAGEJ_EXTRAS = ("Info", "Labels", "Ranges", "LUTs", "ROI", "Overlays", "Properties")


class TiffStack:
    """The full-size pages of a file, with their masks and the descriptions to carry."""

    def __init__(self, tiff: tifffile.TiffFile) -> None:
        listed = [page.aspage() for page in tiff.pages]
        listed = [page for page in listed if not page.is_reduced]
        self.pages = [page for page in listed if not page.is_mask]
        self.masks = dict(_masks(listed))
        self.descriptions: dict[int, bytes] = {}
        self.source = TiffSource(tiff.filename)
        self.has_alpha, self._bytes = True, tiff.filehandle.size
        self._behind: dict[int, TiffPageSeries] = {}  # Stacks of which only one page has an IFD.
        self._check_complete(tiff, listed)
        if self.pages:
            self._read_axes(tiff)

    def depth(self, page: TiffPage) -> int:
        series = self._behind.get(page.index)
        return page.imagedepth * (1 if series is None else series.size // page.size)

    def planes(self, page: TiffPage, nodata: float | None) -> Samples:
        """The stored samples as (depth, H, W, C)."""
        if nodata is not None and page.dtype is not None and page.dtype.kind == "f":
            with np.errstate(over="ignore"):  # For missing tiles; tifffile drops the least float.
                page.nodata = page.dtype.type(nodata)
        stored = self._behind.get(page.index, page).asarray().reshape(-1, *page.shaped)
        stored = stored.astype(np.uint8) if stored.dtype.kind == "b" else stored
        if page.compression == COMPRESSION.LERC and stored.dtype.kind == "f":
            _restore_nan(page, stored[0])
        shape = (-1, page.imagelength, page.imagewidth, page.shaped[0] * page.shaped[4])
        return np.moveaxis(stored, 1, -1).reshape(shape)

    def _check_complete(self, tiff: tifffile.TiffFile, pages: list[TiffPage]) -> None:
        """tifffile only logs a chain of pages that breaks off, and gives those before the break."""
        file = tiff.filehandle
        file.seek(tiff.pages.next_page_offset or 0)
        (following,) = struct.unpack(tiff.tiff.offsetformat, file.read(tiff.tiff.offsetsize))
        ends = (sum(s) for p in pages for s in zip(p.dataoffsets, p.databytecounts, strict=True))
        if pages and (following or max(ends) > file.size):
            raise ValueError("the file is truncated")
        for code in (code for page in pages for code in _tags_beyond_end(page)):
            if code in tiff_header.ESSENTIAL:
                raise ValueError(f"the file is truncated, and lacks its {tifffile.TIFF.TAGS[code]}")

    def _read_axes(self, tiff: tifffile.TiffFile) -> None:
        first, flags, kind = self.pages[0], tiff.flags, "plain"
        texts = [tiff_header.text_of(first, DESCRIPTION, index) for index in (0, 1)]
        if "ome" in flags:
            kind, self.descriptions = "ome", {first.index: texts[0]}
        elif "imagej" in flags:
            self._note_hidden_pages(tiff.series)
            listed = tiff.imagej_metadata or {}
            if listed.get("images", 1) > self._count() * first.shaped[0]:
                raise ValueError("the file is truncated, or lacks pages that ImageJ lists")
            text = next((text for text in texts if text.startswith(b"ImageJ=")), b"")
            kind, self.descriptions = "imagej", {first.index: text}
            self.source.imagej_extras.update({k: listed[k] for k in _IMAGEJ_EXTRAS if k in listed})
        elif flags & {"shaped", *_MICROSCOPES}:
            self._describe(tiff)
            kind = "shaped" if self.descriptions else kind
        elif not flags & _VENDORS:
            self.descriptions = {p.index: tiff_header.text_of(p, DESCRIPTION) for p in self.pages}
        self.source = replace(self.source, kind=kind, pages=self._count())

    def _describe(self, tiff: tifffile.TiffFile) -> None:
        """Give each series its shape and axes, as tifffile writes them."""
        by_index = {page.index: page for page in self.pages}
        found = [series for series in tiff.series if series.keyframe.treeindex[0] in by_index]
        found = [s for s in found if not s.keyframe.is_subifd and s.kind != "generic"]
        described = {}
        for series in found:
            page = by_index[series.keyframe.index]
            entries = {"shape": series.shape, "axes": series.axes}
            if (page.shaped_description or "").startswith("{"):
                entries = json.loads(page.shaped_description or "")
                # Programs that crop or split a file copy its description as it was.
                hidden = not entries.pop("truncated", False) and series.is_truncated
                if hidden or tuple(entries["shape"]) != series.shape:
                    return
            described[page.index] = entries
        self._note_hidden_pages(found)
        held = sum(page.size // page.imagedepth * self.depth(page) for page in self.pages)
        if sum(series.size for series in found) != held:
            return
        if len(found) == 1:
            self.source = replace(self.source, crosswise=_crosswise(found[0]))
            # tifffile marks the last of any four planes as alpha, even if it is told their axis.
            self.has_alpha = "S" in found[0].axes
        first = self.pages[0]
        if first.imagedepth > 1 or list(described.values()) != [{"shape": list(first.shape)}]:
            self.descriptions = {i: json.dumps(each).encode() for i, each in described.items()}

    def _note_hidden_pages(self, found: list[TiffPageSeries]) -> None:
        for series in found:
            if series.is_truncated:
                if (series.dataoffset or 0) + series.nbytes > self._bytes:
                    raise ValueError("the file is truncated")
                self._behind[series.keyframe.index] = series

    def _count(self) -> int:
        return sum(map(self.depth, self.pages))


def _masks(listed: list[TiffPage]) -> Iterator[tuple[int, TiffPage]]:
    """Each mask, after the index of the last page before it: overviews may lie between them."""
    owner = None
    for page in listed:
        if not page.is_mask:
            owner = page
        elif owner is not None and page.shape == (owner.imagelength, owner.imagewidth):
            yield owner.index, page


def _tags_beyond_end(page: TiffPage) -> Iterator[int]:
    """The tags whose values are cut off, which tifffile leaves out."""
    layout, file = page.parent.tiff, page.parent.filehandle
    file.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    if count == len(page.tags):
        return
    field, entries = "Q" if page.parent.is_bigtiff else "I", file.read(count * layout.tagsize)
    for code, kind, length, offset in struct.iter_unpack(f"{layout.byteorder}2H2{field}", entries):
        size = length * struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(kind, ""))
        if size > struct.calcsize(field) and offset + size > file.size:
            yield code


def _restore_nan(page: TiffPage, stored: Samples) -> None:
    """LERC keeps NaN as a mask, which tifffile leaves out, so that voids would read as zero."""
    for data, index in page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts):
        valid = imagecodecs.lerc_decode(data, masks=True)[1] if isinstance(data, bytes) else None
        if valid is None:
            continue
        _, (plane, depth, top, left, _), (_, height, width, _) = page.decode(None, index)
        block = stored[plane, depth, top : top + height, left : left + width]
        valid = valid.reshape(-1, *valid.shape[-2:])[:, : len(block), : block.shape[1]]
        np.copyto(block, np.nan, where=~np.moveaxis(valid, 0, 2))


def _crosswise(series: TiffPageSeries) -> tuple[tuple[int, ...], tuple[int, int]] | None:
    """tifffile stores (H, W, 5), unless told otherwise, as H pages that are 5 pixels wide."""
    shape, axes = series.shape, series.axes
    if series.keyframe.samplesperpixel > 1 or not {"Y", "X"} <= set(axes):
        return None
    sides = axes.index("Y"), axes.index("X")
    if axes == "QYX" and shape[2] <= FEW_BANDS and 4 * shape[2] <= min(shape[:2]):
        sides = 0, 1
    between = [length for axis, length in enumerate(shape) if min(sides) < axis != max(sides)]
    return None if math.prod(between) == 1 else (shape, sides)


def across_pages(array: Samples, sides: tuple[int, int]) -> Samples:
    """A view of a crosswise array as (..., H, W, C). An axis behind both sides has the bands."""
    if max(sides) == array.ndim - 1:
        array = array[..., None]
    return np.moveaxis(array, sides, (-3, -2))
