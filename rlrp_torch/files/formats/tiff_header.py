"""The tags of a TIFF page that are carried to a file made from it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tifffile import DATATYPE, TiffPage

Tag = tuple[int, int, int, Any, bool]  # As tifffile takes it: code, type, count, value, once.

DESCRIPTION, GDAL_METADATA, GDAL_NODATA = 270, 42112, 42113
# Pixel scale, tie points, transformation, the three tags of geokeys, and rational polynomials.
GEOREFERENCE = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
# Document, make, model, page name and number, date, artist, copyright, and the settings of
# Zeiss's and FEI's electron microscopes, which have the pixel size.
NOTES = (269, 271, 272, 285, 297, 306, 315, 33432, 34118, 34680, 34682)


@dataclass(frozen=True)
class Header:
    # Of the whole file:
    name: str = ""
    kind: str = "plain"  # Or "ome", "imagej" or "shaped": how descriptions give the axes.
    ifds: tuple[int, ...] = ()  # The IFD of each plane.
    imagej_extras: dict[str, Any] = field(default_factory=dict)
    # Of the page:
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
        return bool(self.georeference) or self.kind in ("ome", "imagej")

    @property
    def is_plain(self) -> bool:
        return not self.georeference and self.kind == "plain"


def copied(page: TiffPage, codes: tuple[int, ...]) -> tuple[Tag, ...]:
    tags = []
    for tag in (page.tags[code] for code in codes if code in page.tags):
        if tag.dtype in (DATATYPE.BYTE, DATATYPE.ASCII, DATATYPE.UNDEFINED):
            tags.append((tag.code, tag.dtype, tag.count, _stored(tag), False))
        elif tag.dtype in (DATATYPE.SHORT, DATATYPE.DOUBLE):
            tags.append((tag.code, tag.dtype, tag.count, np.ravel(tag.value).tolist(), False))
    return tuple(tags)


def text_of(page: TiffPage, code: int, index: int = 0) -> bytes:
    """A text as it is stored, for its encoding is anybody's guess."""
    tag = page.tags.get(code, index=index)
    return b"" if tag is None else _stored(tag).rstrip(b"\0")


def _stored(tag: Any) -> Any:
    tag.parent.filehandle.seek(tag.valueoffset)
    return tag.parent.filehandle.read(tag.valuebytecount)
