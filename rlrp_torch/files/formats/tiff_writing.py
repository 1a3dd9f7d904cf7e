"""Pages as a TIFF like the one they came from, whose calibration is true of the new values."""

import re
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC, RESUNIT

from rlrp_torch.files.formats import ome
from rlrp_torch.files.formats.tiff_header import GDAL_METADATA, GDAL_NODATA, Header
from rlrp_torch.files.picture import FLOAT_BITS, Pages, Picture, as_oriented

_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_COLORMAP, _ORIENTATION = 320, 274
_STACK_KEYS = (b"images", b"channels", b"slices", b"frames", b"hyperstack", b"mode")
_CURVE_KEY = re.compile(rb"cf|c\d+|vunit")
_STRAIGHT_LINE = b"0"


def write(file: BinaryIO, name: str, pages: Pages) -> None:
    size = sum(page.pixels[0].nbytes * (len(page.pixels) + 1) * page.bits // 32 for page in pages)
    with tifffile.TiffWriter(
        file, bigtiff=size > _CLASSIC_TIFF_BYTES, byteorder="<", ome=False
    ) as tiff:
        for page in pages:
            _write_page(tiff, page, page.header or Header(), len(pages))


def _write_page(tiff: tifffile.TiffWriter, page: Picture, header: Header, count: int) -> None:
    samples = as_oriented(np.atleast_3d(page.samples()), header.orientation)
    bands, options = samples.shape[2], _tags(page, header, count, samples.dtype)
    kind = header.photometric
    if kind is None or (kind == PHOTOMETRIC.PALETTE and (page.bits, bands) != (8, 1)):
        kind = PHOTOMETRIC.RGB if len(page.pixels) == 3 else PHOTOMETRIC.MINISBLACK
    if kind == PHOTOMETRIC.PALETTE:
        options["colormap"] = header.colormap
    elif header.colormap is not None:  # As ImageJ keeps the lookup table of deeper images.
        options["extratags"].append((_COLORMAP, "H", 768, header.colormap.ravel().tolist(), False))
    roles = [EXTRASAMPLE.UNSPECIFIED] * bands
    if page.alpha is not None:
        roles[at := header.alpha_at or bands - 1] = EXTRASAMPLE.UNASSALPHA
        samples = np.insert(samples[..., :-1], at, samples[..., -1], axis=2)
    if bands > 1:
        samples = np.moveaxis(samples, 2, 0) if header.planar else samples
        options["planarconfig"] = "separate" if header.planar else "contig"
    tiff.write(
        np.ascontiguousarray(samples if bands > 1 else samples[..., 0]),
        photometric=kind,
        extrasamples=roles[3 if kind == PHOTOMETRIC.RGB else 1 :] or None,
        iccprofile=page.profile,
        compression="zlib",
        compressionargs={"level": 1},
        predictor=page.bits != FLOAT_BITS,
        metadata=None,
        **options,
    )
    if page.voids is not None and page.written_nodata is None:
        known = as_oriented(~page.voids.any(0).numpy(), header.orientation)
        tiff.write(known, subfiletype=FILETYPE.MASK, metadata=None)


def _tags(page: Picture, header: Header, count: int, dtype: np.dtype) -> dict[str, Any]:
    """tifffile's arguments for a page, in a file that has the first `count` of its source."""
    description, tags = header.description, [*header.georeference, *header.notes]
    whole = count == len(header.ifds)
    changed = header.white != page.written_white or page.zero is not None
    if description and header.kind == "ome":
        description = ome.rewritten(description, header.ifds[:count], header.name, dtype)
    elif description and header.kind == "imagej":
        description = _imagej_description(page, header, whole=whole, changed=changed)
        extras = {k: v for k, v in header.imagej_extras.items() if k != "Ranges" or not changed}
        tags += tifffile.imagej_metadata_tag(extras, "<") if whole else ()
    elif header.kind == "shaped" and not whole:
        description = b""
    if (header.georeference or header.gdal_metadata) and (items := _gdal_metadata(page, header)):
        tags.append((GDAL_METADATA, 2, 0, items, False))
    if page.written_nodata is not None:
        tags.append((GDAL_NODATA, 2, 0, b"%.17g" % page.written_nodata, False))
    if header.orientation != 1:
        tags.append((_ORIENTATION, 3, 1, header.orientation, False))
    options: dict[str, Any] = {"description": description or None, "extratags": tags}
    if resolution := header.resolution or (page.dpi and (*page.dpi, RESUNIT.INCH)):
        options |= {"resolution": resolution[:2], "resolutionunit": resolution[2]}
    return options


def _line(page: Picture, header: Header, scale: Any = 1, offset: Any = 0) -> tuple[float, float]:
    """The scale and offset that give written samples the physical unit that these gave the input's.

    A texture is a difference, and so has none of the input's offset.
    """
    scale = float(scale) * (header.white / page.written_white)
    return scale, float(offset if page.zero is None else 0 - scale * page.zero * page.written_white)


def _gdal_metadata(page: Picture, header: Header) -> bytes:
    """The input's items without its statistics, and with each band's new scale and offset."""
    try:
        root = ElementTree.fromstring(header.gdal_metadata)
    except ElementTree.ParseError:
        root = ElementTree.Element("GDALMetadata")
    stated = {(item.get("sample"), item.get("role")): item.text for item in root}
    for item in list(root):
        if item.get("role") in ("scale", "offset") or item.get("name", "")[:11] == "STATISTICS_":
            root.remove(item)
    for band in map(str, range(len(page.pixels))):
        line = _line(page, header, stated.get((band, "scale"), 1), stated.get((band, "offset"), 0))
        for role, value in zip(("scale", "offset"), line, strict=True) if line != (1, 0) else ():
            item = ElementTree.SubElement(root, "Item", name=role.upper(), sample=band, role=role)
            item.text = repr(value)
    return ElementTree.tostring(root, "unicode").encode() if len(root) else b""


def _imagej_description(page: Picture, header: Header, *, whole: bool, changed: bool) -> bytes:
    """Without a display range that no longer fits, and without axes unless the stack is `whole`."""
    entries = dict(line.split(b"=", 1) for line in header.description.splitlines() if b"=" in line)
    dropped = [*(() if whole else _STACK_KEYS), *((b"min", b"max") if changed else ())]
    if changed and entries.get(b"cf") == _STRAIGHT_LINE:
        line = _line(page, header, entries.get(b"c1", 1), entries.get(b"c0", 0))
        entries[b"c1"], entries[b"c0"] = (repr(value).encode() for value in line)
    elif changed:
        dropped += filter(_CURVE_KEY.fullmatch, entries)
    return b"".join(b"%s=%s\n" % entry for entry in entries.items() if entry[0] not in dropped)
