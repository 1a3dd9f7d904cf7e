"""TIFF. tifffile gives the stored samples; what they mean is decided here."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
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
from rlrp_torch.files.picture import Limits, Picture, Samples, check_size, is_nodata

_SHOWN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED)
_COLOURED = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_RAW_TAGS = (50706, 50752)  # DNG's version, and CR2's slices.
_LOOKUP_STEP = 16 * 257  # The mean step between a lookup table's colours is far less.


def read(path: Path, name: str, limits: Limits, *, as_stored: bool = False) -> Pages:
    """With `as_stored`, measurements keep their values whatever colours they are shown in."""
    with tifffile.TiffFile(path) as tiff:
        if _is_camera_raw(tiff):
            raise ValueError(CAMERA_RAW)
        stack = TiffStack(tiff)
        size = sum(p.imagewidth * p.imagelength * stack.depth(p) for p in stack.pages)
        bands = max((page.samplesperpixel for page in stack.pages), default=1)
        check_size(-(-size // max(stack.source.pages, 1)), limits, bands, stack.source.pages)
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


class _Meaning:
    """How the samples of a page become a picture. It outlives the open file."""

    def __init__(self, page: TiffPage, stack: TiffStack, as_stored: bool) -> None:
        kind, ramp = page.photometric, _is_ramp(page)
        description = stack.descriptions.get(page.index, b"")
        header = tiff_header.header_of(page, stack.source, description, _white(page))
        lookup = kind == PHOTOMETRIC.MINISWHITE or (kind == PHOTOMETRIC.PALETTE and ramp)
        kept = kind not in _SHOWN or (as_stored and header.is_measured and lookup)
        self.shown_by = None if kept else kind  # If the samples are not yet grey or RGB.
        if kept:
            photometric = kind if kind in _SHOWN else PHOTOMETRIC.MINISBLACK
            if kind in _COLOURED and page.samplesperpixel >= 3:
                photometric = PHOTOMETRIC.RGB
            header = replace(
                header, photometric=photometric, colormap=page.colormap if ramp else None
            )
        elif kind != PHOTOMETRIC.MINISWHITE and stack.source.kind in ("ome", "shaped"):
            header = replace(header, description=b"")  # It counts the channels as they were.
        extras, self.premultiplied = page.extrasamples if stack.has_alpha else (), False
        if alphas := [index for index, extra in enumerate(extras) if extra in _ALPHAS]:
            at = page.samplesperpixel - len(extras) + alphas[0]
            if 0 < at < page.samplesperpixel:
                header = replace(header, alpha_at=at)
                self.premultiplied = extras[alphas[0]] == EXTRASAMPLE.ASSOCALPHA
        self.nodata, self.profile, self.dpi = _nodata(page), page.iccprofile, header.dpi
        self.palette = _palette(page) if self.shown_by == PHOTOMETRIC.PALETTE else None
        self.orientation = 1 if stack.source.crosswise else int(page.tags.valueof("Orientation", 1))
        self.header = header.turned(self.orientation)

    def picture(self, samples: Samples, voids: Samples | None, header: Header) -> Picture:
        white, profile, nodata, alpha_at = header.white, self.profile, self.nodata, header.alpha_at
        colour = samples if alpha_at is None else np.delete(samples, alpha_at, axis=2)
        alpha = samples[..., :0] if alpha_at is None else samples[..., alpha_at, None]
        if nodata is not None:
            voids = is_nodata(colour, nodata) | (False if voids is None else voids)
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
            alpha = np.rint(alpha * (shades / white)).astype(colour.dtype)
            header = replace(header, white=shades)
        picture = Picture.from_samples(
            colour if alpha_at is None else np.concatenate([colour, alpha], axis=2),
            white=header.white,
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
    meaning, kind = _Meaning(page, stack, as_stored), page.photometric
    header = meaning.header
    if kind not in (PHOTOMETRIC.MINISBLACK, *_SHOWN, *_COLOURED):
        raise ValueError(f"its colour space, {PHOTOMETRIC(kind).name}, is not supported; use RGB")
    # The JPEG codec itself turns YCbCr into RGB, if it gets the three together.
    turned = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG) and not header.planar
    if kind == PHOTOMETRIC.CIELAB or (kind == PHOTOMETRIC.YCBCR and not turned):
        if page.bitspersample != 8:
            space = f"{page.bitspersample}-bit {'Lab' if kind == PHOTOMETRIC.CIELAB else 'YCbCr'}"
            raise ValueError(f"its colour space, {space}, is not supported; use RGB")
        with pillow.open_header(path, "TIFF", Limits(2**63, 0)) as image:
            image.seek(page.index)
            upright = np.asarray(image.convert("RGB"))
        header = replace(header, alpha_at=None)
        yield partial(Picture.from_samples, upright, dpi=header.dpi, header=header)
        return
    planes = stack.planes(page, meaning.nodata)
    padded = kind == PHOTOMETRIC.RGB and planes.shape[3] == 4 and header.alpha_at is None
    if padded and header.is_plain and np.ptp(planes[..., 3]) == 0:
        planes = planes[..., :3]
    # Unless it is told otherwise, GDAL marks the last of four 8-bit bands as alpha.
    if header.georeference and (header.alpha_at, header.white) == (3, 255):
        band = planes[..., 3]
        if len(np.unique(band)) > 2 and 2 * (band == 255).sum() < np.count_nonzero(band):
            header = replace(header, alpha_at=None)
    mask = stack.masks.get(page.index)
    voids = None if mask is None else mask.asarray()[..., None] == 0
    for plane in planes:
        yield partial(meaning.picture, plane, voids, header)
        header = replace(header, description=b"")


def _read_crosswise(stack: TiffStack, series: tifffile.TiffPageSeries) -> Pages:
    assert stack.source.crosswise is not None
    planes = across_pages(series.asarray(), stack.source.crosswise[1])
    places = list(np.ndindex(planes.shape[:-3]))
    stack.source = replace(stack.source, pages=len(places))
    meaning = _Meaning(stack.pages[0], stack, as_stored=True)
    return on_demand(
        len(places), lambda i: meaning.picture(planes[places[i]], None, meaning.header)
    )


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
