"""Which planes a TIFF holds, and along which axes. Its IFDs alone do not always tell."""

import json
import math
import struct
from dataclasses import dataclass

import numpy as np
from tifffile import TIFF, TiffFile, TiffPage, TiffPageSeries

from rlrp_torch.files.formats.npy import FEW_BANDS
from rlrp_torch.files.formats.tiff_header import (
    DESCRIPTION,
    GDAL_METADATA,
    GDAL_NODATA,
    GEOREFERENCE,
    text_of,
)

# Microscopes whose own tags cannot be carried, but from which tifffile reads the axes.
_MICROSCOPES = {"lsm", "stk", "fluoview", "sis", "scanimage"}
# Their descriptions would make readers look for tags and pyramids that an output lacks.
_VENDORS = {"svs", "scn", "qpi", "bif", "ndpi", "philips", "avs", "indica"}
# Without these the samples would mean something else. The numbers are the resolution, the palette,
# the colour profile and ImageJ's lookup tables.
_ESSENTIAL = {DESCRIPTION, GDAL_METADATA, GDAL_NODATA, *GEOREFERENCE, 282, 283, 320, 34675, 50839}


@dataclass
class Block:
    """The planes that one IFD describes."""

    page: TiffPage
    stored: TiffPage | TiffPageSeries  # A series, if it has more samples than its first page.
    shape: tuple[int, ...]  # (H, W, C)
    mask: TiffPage | None = None
    description: bytes = b""
    may_have_alpha: bool = True

    @property
    def depth(self) -> int:
        return self.stored.size // max(math.prod(self.shape), 1)


def blocks_of(tiff: TiffFile) -> tuple[str, list[Block]]:
    """How the file's descriptions give its axes, and its blocks at full size."""
    blocks: list[Block] = []
    for page in (page.aspage() for page in tiff.pages):
        if not (page.is_reduced or page.is_mask):
            shape = page.imagelength, page.imagewidth, page.shaped[0] * page.shaped[4]
            blocks.append(Block(page, page, shape))
        elif page.is_mask and blocks and page.shape == blocks[-1].shape[:2]:
            blocks[-1].mask = page
    if not blocks:
        raise ValueError("it holds no pixels, or only a preview")
    _check_complete(tiff, blocks)
    first, flags = blocks[0], tiff.flags
    texts = [text_of(first.page, DESCRIPTION, index) for index in (0, 1)]
    if "ome" in flags:
        first.description = texts[0]
        return "ome", blocks
    if "imagej" in flags:
        _take_hidden_planes(first, tiff.series[0])
        held = sum(block.depth for block in blocks) * first.page.shaped[0]
        if (tiff.imagej_metadata or {}).get("images", 1) > held:
            raise ValueError("the file is truncated, or lacks pages that ImageJ lists")
        first.description = next((text for text in texts if text.startswith(b"ImageJ=")), b"")
        return "imagej", blocks
    if flags & {"shaped", *_MICROSCOPES}:
        blocks = _described(tiff, blocks)
        return "shaped" if blocks[0].description else "plain", blocks
    for block in blocks if flags.isdisjoint(_VENDORS) else ():
        block.description = text_of(block.page, DESCRIPTION)
    return "plain", blocks


def _described(tiff: TiffFile, blocks: list[Block]) -> list[Block]:
    """Give each series its shape and axes, as tifffile writes them."""
    by_ifd, found = {block.page.treeindex: block for block in blocks}, []
    for series in tiff.series:
        if series.kind == "generic" or not (block := by_ifd.get(series.keyframe.treeindex)):
            continue
        entries = {"shape": series.shape, "axes": series.axes}
        if (text := block.page.shaped_description or "").startswith("{"):
            entries = json.loads(text)
            # Programs that crop or split a file copy its description as it was.
            hidden = not entries.pop("truncated", False) and series.is_truncated
            if hidden or tuple(entries["shape"]) != series.shape:
                return blocks
        _take_hidden_planes(block, series)
        found.append((block, series, entries))
    if sum(series.size for _, series, _ in found) != sum(block.stored.size for block in blocks):
        return blocks
    for block, series, entries in found:
        if len(found) > 1 or block.depth > 1 or entries != {"shape": list(block.page.shape)}:
            block.description = json.dumps(entries).encode()
        if len(found) == 1 and _has_bands_across_pages(series):
            return [Block(block.page, series, series.shape[-3:], description=block.description)]
    for block in blocks:  # tifffile marks the last of any four planes as alpha, whatever its axis.
        block.may_have_alpha = len(found) > 1 or "S" in found[0][1].axes
    return blocks


def _has_bands_across_pages(series: TiffPageSeries) -> bool:
    """tifffile stores (H, W, 5), unless told otherwise, as H pages that are 5 pixels wide."""
    shape, axes = series.shape, series.axes
    if series.keyframe.samplesperpixel > 1 or not {"Y", "X"} <= set(axes):
        return False
    if axes == "QYX":
        return 1 < shape[2] <= FEW_BANDS and 4 * shape[2] <= min(shape[:2])
    sides = axes.index("Y"), axes.index("X")
    if math.prod(n for axis, n in enumerate(shape) if min(sides) < axis != max(sides)) == 1:
        return False
    if axes[-3:-1] != "YX":
        raise ValueError(f"its axes are {axes}; save it with Y and X last, or before the bands")
    return True


def _take_hidden_planes(block: Block, series: TiffPageSeries) -> None:
    """A large stack may have an IFD for its first plane alone."""
    if series.is_truncated:
        if (series.dataoffset or 0) + series.nbytes > block.page.parent.filehandle.size:
            raise ValueError("the file is truncated")
        block.stored = series


def _check_complete(tiff: TiffFile, blocks: list[Block]) -> None:
    """tifffile only logs it where the chain of pages breaks off, or a tag cannot be read."""
    file, layout = tiff.filehandle, tiff.tiff
    file.seek(tiff.pages.next_page_offset or 0)
    (following,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
    for page in (page for block in blocks for page in (block.page, block.mask) if page):
        if following or np.add(page.dataoffsets, page.databytecounts).max() > file.size:
            raise ValueError("the file is truncated")
        file.seek(page.offset)
        (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
        entries = np.frombuffer(file.read(count * layout.tagsize), f"{layout.byteorder}u2")
        for code in _ESSENTIAL.intersection(entries[:: layout.tagsize // 2].tolist()):
            if code not in page.tags:
                raise ValueError(f"the file is truncated, and lacks its {TIFF.TAGS[code]}")
