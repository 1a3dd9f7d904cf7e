"""TIFF. tifffile gives the stored samples; what they mean is decided here."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from rlrp_torch.files.formats import pillow, tiff_header
from rlrp_torch.files.formats.tiff_header import Header, copied, text_of
from rlrp_torch.files.formats.tiff_stack import Block, blocks_of
from rlrp_torch.files.formats.tiff_writing import write as write
from rlrp_torch.files.picture import Limits, Pages, Picture, Samples, is_nodata, on_demand

_SHOWN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED)
_COLOURED = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_IMAGEJ_EXTRAS = ("Info", "Labels", "Ranges", "LUTs", "ROI", "Overlays", "Properties")
_UNITS_AN_INCH: dict[int, float] = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}
_LOOKUP_STEP = 16 * 257  # The mean step between a lookup table's colours is far less.


def read(path: Path, name: str, limits: Limits, *, as_stored: bool = False) -> Pages:
    """With `as_stored`, measurements keep their values whatever colours they are shown in."""
    with TiffFile(path) as tiff:
        kind, blocks = blocks_of(tiff)
        count = sum(block.depth for block in blocks)
        pixels = sum(block.depth * math.prod(block.shape[:2]) for block in blocks)
        limits.check(-(-pixels // max(count, 1)), max(block.shape[2] for block in blocks), count)
        ifds = tuple(block.page.index for block in blocks for _ in range(block.depth))
        extras = {k: v for k, v in (tiff.imagej_metadata or {}).items() if k in _IMAGEJ_EXTRAS}
        shared = Header(tiff.filename, kind, ifds, extras)
        makers = [make for block in blocks for make in _read(block, shared, as_stored)]
    return on_demand(len(makers), lambda index: makers[index]())


def _read(block: Block, shared: Header, as_stored: bool) -> Iterator[Callable[[], Picture]]:
    """Decode the planes of a block, and give for each what makes its picture."""
    page, kind = block.page, block.page.photometric
    header, dpi = _header(block, shared)
    # The JPEG codec itself turns YCbCr into RGB, if it gets the three together.
    turned = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG) and not header.planar
    if kind == PHOTOMETRIC.CIELAB or (kind == PHOTOMETRIC.YCBCR and not turned):
        yield partial(Picture.from_samples, _by_pillow(page), dpi=dpi, header=header)
        return
    nodata, profile = _nodata(page), page.iccprofile
    colour, alpha, at = _bands(block, header, _planes(block, nodata))
    voids: Any = np.zeros((len(colour), 1, 1, 1), bool)
    voids = voids if block.mask is None else voids | (block.mask.asarray()[..., None] == 0)
    voids = voids if nodata is None else voids | is_nodata(colour, nodata)
    is_lookup = kind == PHOTOMETRIC.MINISWHITE or header.colormap is not None
    header = replace(header, alpha_at=at)
    if kind in _SHOWN and not (as_stored and header.is_measured and is_lookup):
        colour, alpha, white = _as_shown(page, colour, alpha, header.white)
        nodata, voids = None, voids.all(3, keepdims=True)
        profile = None if kind == PHOTOMETRIC.SEPARATED else profile
        header = replace(
            header, white=white, photometric=None, colormap=None, alpha_at=None, gdal_metadata=b""
        )
        if kind != PHOTOMETRIC.MINISWHITE and header.kind in ("ome", "shaped"):
            header = replace(header, description=b"")  # It counts the channels as they were.
    make = partial(
        _straight if at and EXTRASAMPLE.ASSOCALPHA in page.extrasamples else Picture.from_samples,
        white=header.white,
        orientation=int(page.tags.valueof("Orientation", 1)),
        has_alpha=bool(at),
        own_units=header.is_measured,
        nodata=nodata,
        profile=profile,
        dpi=dpi,
    )
    for index, plane in enumerate(np.concatenate([colour, alpha], 3) if at else colour):
        yield partial(make, plane, voids=voids[index], header=header)
        header = replace(header, description=b"")


def _header(block: Block, shared: Header) -> tuple[Header, tuple[float, float] | None]:
    """The header for the samples as they are stored, and their dots an inch."""
    page, kind, dpi = block.page, block.page.photometric, None
    if page.dtype is None or page.dtype.kind == "c":
        raise ValueError("its samples are complex numbers, or of an unknown type")
    if kind not in (PHOTOMETRIC.MINISBLACK, *_SHOWN, *_COLOURED):
        raise ValueError(f"its colour space, {PHOTOMETRIC(kind).name}, is not supported; use RGB")
    if kind in _COLOURED:
        kind = PHOTOMETRIC.RGB if page.samplesperpixel >= 3 else PHOTOMETRIC.MINISBLACK
    # tifffile stretches RGB 5-6-5, whose depth is a tuple, to its type's range.
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8 * page.dtype.itemsize
    header = replace(
        shared,
        white=1 if page.dtype.kind in "bf" else 2 ** (bits - (page.dtype.kind == "i")) - 1,
        description=block.description,
        georeference=copied(page, tiff_header.GEOREFERENCE),
        gdal_metadata=text_of(page, tiff_header.GDAL_METADATA),
        notes=copied(page, tiff_header.NOTES),
        photometric=kind,
        planar=page.shaped[0] > 1,
        colormap=page.colormap if _is_ramp(page.colormap) else None,
    )
    turn, unit = int(page.tags.valueof("Orientation", 1)), page.resolutionunit
    dots = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if unit in list(RESUNIT) and all(np.shape(each) == (2,) and min(each) > 0 for each in dots):
        dpi = pillow.valid_dpi(*(_UNITS_AN_INCH.get(unit, 0) * n / per for n, per in dots))
        across, down = dots[::-1] if header.is_plain and turn > 4 else dots
        header = replace(header, resolution=(across, down, unit))
    return header if header.is_plain else replace(header, orientation=turn), dpi


def _by_pillow(page: TiffPage) -> Samples:
    """Lab or YCbCr as upright RGB."""
    if page.bitspersample != 8:
        space = "Lab" if page.photometric == PHOTOMETRIC.CIELAB else "YCbCr"
        raise ValueError(f"{page.bitspersample}-bit {space} is not supported; use RGB")
    with pillow.open_header(Path(page.parent.filehandle.path), "TIFF", Limits(2**63, 0)) as image:
        image.seek(page.index)
        return np.asarray(image.convert("RGB"))


def _planes(block: Block, nodata: float | None) -> Samples:
    """The stored samples as (depth, H, W, C)."""
    page = block.page
    if nodata is not None and page.dtype is not None and page.dtype.kind == "f":
        with np.errstate(over="ignore"):  # For missing tiles; tifffile drops the least float.
            page.nodata = page.dtype.type(nodata)
    stored = block.stored.asarray().reshape(-1, *page.shaped)
    stored = stored.astype(np.uint8) if stored.dtype.kind == "b" else stored
    if page.compression == COMPRESSION.LERC and stored.dtype.kind == "f":
        _restore_nan(page, stored[0])
    return np.moveaxis(stored, 1, -1).reshape(-1, *block.shape)


def _restore_nan(page: TiffPage, stored: Samples) -> None:
    """LERC keeps NaN as a mask, which tifffile leaves out, so that voids would read as zero."""
    for data, index in page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts):
        valid = imagecodecs.lerc_decode(data, masks=True)[1] if isinstance(data, bytes) else None
        if valid is not None:
            _, (plane, depth, top, left, _), (_, height, width, _) = page.decode(None, index)
            tile = stored[plane, depth, top : top + height, left : left + width]
            valid = valid.reshape(-1, *valid.shape[-2:])[:, : len(tile), : tile.shape[1]]
            np.copyto(tile, np.nan, where=~np.moveaxis(valid, 0, 2))


def _bands(block: Block, header: Header, planes: Samples) -> tuple[Samples, Samples, int | None]:
    """The bands of data, that of alpha if any, and its place among all."""
    roles, bands = block.page.extrasamples if block.may_have_alpha else (), planes.shape[3]
    at = next((at for at, role in enumerate(roles, bands - len(roles)) if role in _ALPHAS), 0)
    last = planes[..., -1]
    # Unless it is told otherwise, GDAL marks the last of four 8-bit bands as alpha.
    by_gdal = header.georeference and (at, bands, header.white) == (3, 4, 255)
    if by_gdal and len(np.unique(last)) > 2 and 2 * (last == 255).sum() < np.count_nonzero(last):
        at = 0
    if at > 0:
        return np.delete(planes, at, 3), planes[..., at, None], at
    padded = (header.photometric, bands) == (PHOTOMETRIC.RGB, 4) and header.is_plain
    return planes[..., :3] if padded and np.ptp(last) == 0 else planes, planes[..., :0], None


def _as_shown(
    page: TiffPage, colour: Samples, alpha: Samples, white: float
) -> tuple[Samples, Samples, float]:
    """Inverted grey, inks or indices as grey or RGB, with the alpha and the white that fit them."""
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        return white - colour, alpha, white
    if page.photometric == PHOTOMETRIC.SEPARATED:
        shown = [pillow.cmyk_to_rgb(inks[..., :4], white, page.iccprofile) for inks in colour]
        return np.stack(shown), alpha, white
    palette = np.asarray(page.colormap).T
    # Writers put an 8-bit colour c in 16 bits as 257 c, 256 c or just c.
    if palette.max() < 256 or not (palette % 257).any() or not (palette % 256).any():
        palette = (palette if palette.max() < 256 else palette >> 8).astype(np.uint8)
    colour, shades = palette[colour[..., 0]], int(np.iinfo(palette.dtype).max)
    colour = colour if page.iccprofile else pillow.collapse_grey([colour])[0]
    return colour, np.rint(alpha * (shades / white)).astype(colour.dtype), shades


def _straight(samples: Samples, **details: Any) -> Picture:
    """From samples that are multiplied by their alpha."""
    page = Picture.from_samples(samples, **details)
    assert page.alpha is not None
    return replace(page, pixels=(page.pixels / page.alpha).where(page.alpha > 0, 0))


def _nodata(page: TiffPage) -> float | None:
    text = text_of(page, tiff_header.GDAL_NODATA).strip()
    try:
        return float(text.replace(b",", b".")) if text else None
    except ValueError:
        return math.nan  # Old Windows programs write it as -1.#IND or 1.#QNAN.


def _is_ramp(colours: Samples | None) -> bool:
    """Whether the colours are a lookup table for intensities, and not an arbitrary palette."""
    if colours is None or colours.shape != (3, 256):
        return False
    steps = np.abs(np.diff(colours.astype(int))).max(0)
    return bool(0 < np.median(steps) <= steps.mean() * 2 < 2 * _LOOKUP_STEP)
