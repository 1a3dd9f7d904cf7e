"""The tags of a TIFF page that are carried to a file made from it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import tifffile
from tifffile import DATATYPE, RESUNIT, TiffPage

from rlrp_torch.files.formats import calibration, ome, pillow
from rlrp_torch.files.picture import Picture, is_transposed

Tag = tuple[int, int, int, Any, bool]  # As tifffile takes it: code, type, count, value, once.

DESCRIPTION, GDAL_METADATA, GDAL_NODATA = 270, 42112, 42113
# Pixel scale, tie points, transformation, the three tags of geokeys, and rational polynomials.
_GEOREFERENCE = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
# Document, make, model, page name and number, date, artist, copyright, and the settings of
# Zeiss's and FEI's electron microscopes, which have the pixel size.
_NOTES = (269, 271, 272, 285, 297, 306, 315, 33432, 34118, 34680, 34682)
# Without these the samples would mean something else. The others are the resolution, the palette,
# the colour profile and ImageJ's lookup tables.
ESSENTIAL = (DESCRIPTION, GDAL_METADATA, GDAL_NODATA, *_GEOREFERENCE, 282, 283, 320, 34675, 50839)
_RAW_TYPES = (DATATYPE.BYTE, DATATYPE.ASCII, DATATYPE.UNDEFINED)
_UNITS_AN_INCH: dict[int, float] = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}


@dataclass(frozen=True)
class TiffSource:
    """What the pages of one file share."""

    name: str = ""
    pages: int = 1
    kind: str = "plain"  # Or "ome", "imagej" or "shaped": how descriptions give the axes.
    imagej_extras: dict[str, Any] = field(default_factory=dict)
    # Where the stored pages are not planes of Y and X: the array's shape, and those two axes.
    crosswise: tuple[tuple[int, ...], tuple[int, int]] | None = None


@dataclass(frozen=True)
class Header:
    source: TiffSource = TiffSource()
    ifd: int = 0
    white: float = 1  # The stored sample that is read as 1.
    description: bytes = b""
    georeference: tuple[Tag, ...] = ()
    gdal_metadata: bytes = b""
    notes: tuple[Tag, ...] = ()
    resolution: tuple[Any, Any, int] | None = None  # Across and down as fractions, and the unit.
    orientation: int = 1  # Kept where axes or a georeference refer to the stored rows.
    photometric: int | None = None
    planar: bool = False
    alpha_at: int | None = None
    colormap: Any = None

    @property
    def is_measured(self) -> bool:
        """Whether the samples are quantities, and not just shades."""
        return bool(self.georeference) or self.source.kind in ("ome", "imagej")

    @property
    def is_plain(self) -> bool:
        return not self.georeference and self.source.kind == "plain"

    @property
    def dpi(self) -> tuple[float, float] | None:
        if self.resolution is None or self.resolution[2] not in _UNITS_AN_INCH:
            return None
        *fractions, unit = self.resolution
        return pillow.valid_dpi(*(_UNITS_AN_INCH[unit] * dots / per for dots, per in fractions))

    def turned(self, orientation: int) -> "Header":
        """The header of a page that is read upright."""
        if not self.is_plain:
            return replace(self, orientation=orientation)
        if self.resolution and is_transposed(orientation):
            across, down, unit = self.resolution
            return replace(self, resolution=(down, across, unit))
        return self


def header_of(page: TiffPage, source: TiffSource, description: bytes, white: float) -> Header:
    fractions = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    valid = all(isinstance(each, tuple) and len(each) == 2 and min(each) > 0 for each in fractions)
    unit = page.tags.valueof("ResolutionUnit", RESUNIT.INCH)
    return replace(
        georeference_of(page, white),
        source=source,
        ifd=page.index,
        description=description,
        gdal_metadata=text_of(page, GDAL_METADATA),
        notes=_copied(page, _NOTES),
        resolution=(fractions[0], fractions[1], unit) if valid and unit in list(RESUNIT) else None,
        planar=page.shaped[0] > 1,
    )


def georeference_of(page: TiffPage, white: float) -> Header:
    return Header(white=white, georeference=_copied(page, _GEOREFERENCE))


def text_of(page: TiffPage, code: int, index: int = 0) -> bytes:
    """A text as it is stored, for its encoding is anybody's guess."""
    tag = page.tags.get(code, index=index)
    return b"" if tag is None else _stored(tag).rstrip(b"\0")


def tags_for(page: Picture, header: Header, ifds: list[int], dtype: np.dtype) -> dict[str, Any]:
    """tifffile's arguments for the tags of a page. `ifds` are the origins of all written."""
    zero = None if page.zero is None else page.zero * page.written_white
    change = calibration.Change(header.white / page.written_white, zero)
    description, source = header.description, header.source
    whole, tags = len(ifds) == source.pages, [*header.georeference, *header.notes]
    if description and source.kind == "ome":
        description = ome.rewritten(description, ifds, source.name, dtype, rescaled=bool(change))
    elif description and source.kind == "imagej":
        description = calibration.imagej_description(description, change, whole=whole)
        extras = {k: v for k, v in source.imagej_extras.items() if k != "Ranges" or not change}
        tags += tifffile.imagej_metadata_tag(extras, "<") if whole else ()
    elif source.kind == "shaped" and not whole:
        description = b""

    texts = {}
    if header.georeference or header.gdal_metadata:
        metadata = calibration.gdal_metadata(header.gdal_metadata, len(page.pixels), change)
        texts[GDAL_METADATA] = metadata
    if page.written_nodata is not None:
        texts[GDAL_NODATA] = b"%.17g" % page.written_nodata
    tags += [(code, DATATYPE.ASCII, 0, text, False) for code, text in texts.items() if text]
    if header.orientation != 1:
        tags.append((274, DATATYPE.SHORT, 1, header.orientation, False))
    options: dict[str, Any] = {"description": description or None, "extratags": tags}
    if header.resolution:
        options |= {"resolution": header.resolution[:2], "resolutionunit": header.resolution[2]}
    elif page.dpi:
        options |= {"resolution": page.dpi, "resolutionunit": RESUNIT.INCH}
    return options


def _copied(page: TiffPage, codes: tuple[int, ...]) -> tuple[Tag, ...]:
    tags = []
    for tag in (page.tags[code] for code in codes if code in page.tags):
        if tag.dtype in _RAW_TYPES:
            value: Any = _stored(tag)
        elif tag.dtype in (DATATYPE.SHORT, DATATYPE.DOUBLE):
            dtype = tag.parent.tiff.byteorder + tag.dataformat[-1]
            value = np.frombuffer(_stored(tag), dtype).astype("<" + dtype[1]).tobytes()
        else:
            continue
        tags.append((tag.code, int(tag.dtype), tag.count, value, False))
    return tuple(tags)


def _stored(tag: tifffile.TiffTag) -> bytes:
    file = tag.parent.filehandle
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)
