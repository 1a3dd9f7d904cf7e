"""TIFF. tifffile gives the stored samples; what they mean is decided here."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffPage

from rlrp_torch.files.formats import pillow, tiff_header
from rlrp_torch.files.formats.tiff_header import GDAL_NODATA, Header
from rlrp_torch.files.formats.tiff_stack import TiffStack, across_pages
from rlrp_torch.files.formats.tiff_writing import write as write
from rlrp_torch.files.formats.unread import CAMERA_RAW
from rlrp_torch.files.pages import Pages, on_demand
from rlrp_torch.files.picture import (
    Picture,
    Samples,
    check_size,
    is_nodata,
)

_COLOURS: dict[int, int] = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_RAW_TAGS = (50706, 50752)  # DNG's version, and CR2's slices.
_LOOKUP_STEP = 16 * 257  # The mean step between a lookup table's colours is far less.


def read(path: Path, name: str, max_pixels: int, *, as_stored: bool = False) -> Pages:
    """With `as_stored`, measurements keep their values whatever colours they are shown in."""
    with tifffile.TiffFile(path) as tiff:
        if _is_camera_raw(tiff):
            raise ValueError(CAMERA_RAW)
        stack = TiffStack(tiff)
        sizes = (p.imagewidth * p.imagelength * stack.depth(p) for p in stack.pages)
        check_size(sum(sizes), max_pixels, max((p.samplesperpixel for p in stack.pages), default=1))
        if stack.source.crosswise:
            return _read_crosswise(stack, tiff.series[0])
        makers = [make for p in stack.pages for make in _read(path, p, stack, as_stored)]
    return on_demand(len(makers), lambda index: makers[index]())


def _is_camera_raw(tiff: tifffile.TiffFile) -> bool:
    """The sensor's samples may lie behind a preview, or below it."""
    pages = [page.aspage() for page in tiff.pages[:4]]
    pages += [below.aspage() for below in pages[0].pages or ()] if pages else []
    return any(
        page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
        or any(code in page.tags for code in _RAW_TAGS)
        for page in pages
    )


@dataclass(frozen=True)
class _Meaning:
    """How the samples of a page become a picture. It outlives the open file."""

    header: Header
    white: int
    orientation: int
    dpi: tuple[float, float] | None
    profile: bytes | None
    nodata: float | None
    premultiplied: bool = False
    shown_by: PHOTOMETRIC | None = None  # If the samples are not yet grey or RGB.
    palette: Samples | None = None

    def picture(self, samples: Samples, voids: Samples | None = None) -> Picture:
        white, profile, nodata, alpha_at = (
            self.white,
            self.profile,
            self.nodata,
            self.header.alpha_at,
        )
        colour = samples if alpha_at is None else np.delete(samples, alpha_at, axis=2)
        alpha = samples[..., :0] if alpha_at is None else samples[..., alpha_at, None]
        if nodata is not None:
            voids = is_nodata(colour, nodata) | (False if voids is None else voids)
        header = self.header
        if self.shown_by is not None:
            nodata, voids = None, voids if voids is None else np.atleast_3d(voids.all(2))
            header = replace(header, alpha_at=None, gdal_metadata=b"")
        if self.shown_by == PHOTOMETRIC.MINISWHITE:
            colour = white - colour
        elif self.shown_by == PHOTOMETRIC.SEPARATED:
            colour, profile = pillow.cmyk_to_rgb(colour[..., :4], white, profile), None
        elif self.palette is not None:
            colour = self.palette[colour[..., 0]]
            colour = colour if profile else pillow.collapse_grey([colour])[0]
            shades = int(np.iinfo(colour.dtype).max)
            alpha, white = np.rint(alpha * (shades / white)).astype(colour.dtype), shades
            header = replace(header, white=white)
        picture = Picture.from_samples(
            colour if alpha_at is None else np.concatenate([colour, alpha], axis=2),
            white=white,
            orientation=self.orientation,
            has_alpha=alpha_at is not None,
            own_units=header.is_measured,
            voids=voids,
            nodata=nodata,
            profile=profile,
            dpi=self.dpi,
            header=header,
        )
        if self.premultiplied and picture.alpha is not None:
            straight = (picture.pixels / picture.alpha).where(picture.alpha > 0, 0)
            return replace(picture, pixels=straight)
        return picture


def _read(
    path: Path, page: TiffPage, stack: TiffStack, as_stored: bool
) -> Iterator[Callable[[], Picture]]:
    """Decode the planes of one IFD, and give for each what makes its picture."""
    meaning = _meaning(page, stack, as_stored)
    # The JPEG codec itself turns YCbCr into RGB.
    kind, jpeg = page.photometric, page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if kind == PHOTOMETRIC.CIELAB or (kind == PHOTOMETRIC.YCBCR and not jpeg):
        if page.bitspersample != 8:
            space = f"{page.bitspersample}-bit {'Lab' if kind == PHOTOMETRIC.CIELAB else 'YCbCr'}"
            raise ValueError(f"its colour space, {space}, is not supported; use RGB")
        with pillow.open_header(path, "TIFF", 2**63) as image:
            image.seek(page.index)
            upright = np.asarray(image.convert("RGB"))
        header = replace(meaning.header, alpha_at=None)
        yield partial(_Meaning(header, 255, 1, header.dpi, None, None).picture, upright)
        return
    if kind not in _COLOURS:
        raise ValueError(f"its colour space, {PHOTOMETRIC(kind).name}, is not supported; use RGB")
    planes = stack.planes(page)
    planes = planes.astype(np.uint8) if planes.dtype.kind == "b" else planes
    padded = kind == PHOTOMETRIC.RGB and planes.shape[3] == 4 and meaning.header.alpha_at is None
    if padded and meaning.header.is_plain and np.ptp(planes[..., 3]) == 0:
        planes = planes[..., :3]
    mask = stack.masks.get(page.index)
    voids = None if mask is None else mask.asarray()[..., None] == 0
    for index, plane in enumerate(planes):
        if index == 1:
            meaning = replace(meaning, header=replace(meaning.header, description=b""))
        yield partial(meaning.picture, plane, voids)


def _meaning(page: TiffPage, stack: TiffStack, as_stored: bool) -> _Meaning:
    white, kind = _white(page), page.photometric
    description = stack.descriptions.get(page.index, b"")
    header = tiff_header.header_of(page, stack.source, description, white)
    shown_by = None
    if kind in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED):
        lookup = kind == PHOTOMETRIC.MINISWHITE or (kind == PHOTOMETRIC.PALETTE and _is_ramp(page))
        shown_by = None if as_stored and header.is_measured and lookup else PHOTOMETRIC(kind)
    if shown_by is None:
        rgb = _COLOURS.get(kind, 3) == 3 and page.samplesperpixel >= 3
        grey = PHOTOMETRIC.MINISBLACK if _COLOURS.get(kind) == 3 else kind
        colormap = page.colormap if _is_ramp(page) else None
        header = replace(header, photometric=PHOTOMETRIC.RGB if rgb else grey, colormap=colormap)
    elif shown_by != PHOTOMETRIC.MINISWHITE and stack.source.kind in ("ome", "shaped"):
        header = replace(header, description=b"")  # It counts the channels as they were.

    extras, premultiplied = page.extrasamples if stack.has_alpha else (), False
    if alphas := [index for index, extra in enumerate(extras) if extra in _ALPHAS]:
        at = page.samplesperpixel - len(extras) + alphas[0]
        if 0 < at < page.samplesperpixel:
            header = replace(header, alpha_at=at)
            premultiplied = extras[alphas[0]] == EXTRASAMPLE.ASSOCALPHA
    nodata = _nodata(page)
    if nodata is not None and page.dtype is not None and page.dtype.kind == "f":
        with np.errstate(over="ignore"):  # For missing tiles; tifffile drops the least float.
            page.nodata = page.dtype.type(nodata)
    orientation = int(page.tags.valueof("Orientation", 1))
    return _Meaning(
        header.turned(orientation),
        white,
        orientation,
        header.dpi,
        page.iccprofile,
        nodata,
        premultiplied,
        shown_by,
        _palette(page) if shown_by == PHOTOMETRIC.PALETTE else None,
    )


def _read_crosswise(stack: TiffStack, series: tifffile.TiffPageSeries) -> Pages:
    assert stack.source.crosswise is not None
    planes = across_pages(series.asarray(), stack.source.crosswise[1])
    stack.source = replace(stack.source, pages=math.prod(planes.shape[:-3]))
    meaning = _meaning(stack.pages[0], stack, as_stored=True)
    meaning = replace(meaning, orientation=1, header=replace(meaning.header, orientation=1))
    places = list(np.ndindex(planes.shape[:-3]))
    return on_demand(len(places), lambda index: meaning.picture(planes[places[index]]))


def _white(page: TiffPage) -> int:
    """The sample that is white at the page's real depth."""
    if page.dtype is None or page.dtype.kind == "c":
        raise ValueError("its samples are complex numbers, or of an unknown type")
    if page.dtype.kind in "bf":
        return 1
    bits: Any = page.bitspersample
    if isinstance(bits, tuple):  # RGB 5-6-5, which tifffile stretches to its type's range.
        bits = 8 * page.dtype.itemsize
    return int(2 ** (bits - (page.dtype.kind == "i")) - 1)


def _nodata(page: TiffPage) -> float | None:
    text = tiff_header.text_of(page, GDAL_NODATA).strip()
    try:
        return float(text.replace(b",", b".")) if text else None
    except ValueError:
        return math.nan  # Old Windows programs write it as -1.#IND or 1.#QNAN.


def _is_ramp(page: TiffPage) -> bool:
    """Whether the colours are a lookup table for intensities, and not an arbitrary palette."""
    if page.colormap is None or page.colormap.shape != (3, 256):
        return False
    steps = np.abs(np.diff(page.colormap.astype(int))).max(0)
    return bool(0 < np.median(steps) <= steps.mean() * 2 < 2 * _LOOKUP_STEP)


def _palette(page: TiffPage) -> Samples:
    """The colours by index. Writers put an 8-bit colour c in 16 bits as 257 c, 256 c or just c."""
    palette = np.asarray(page.colormap).T
    if palette.max() < 256:
        return palette.astype(np.uint8)
    if not (palette % 257).any() or not (palette % 256).any():
        return (palette >> 8).astype(np.uint8)
    return palette
