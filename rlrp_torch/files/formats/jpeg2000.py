"""JPEG 2000. Pillow has neither deep colour nor bands, so OpenJPEG decodes it."""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import imagecodecs
import tifffile
from PIL.Jpeg2KImagePlugin import BoxReader

from rlrp_torch._support.warning import warn_caller
from rlrp_torch.files.formats import pillow
from rlrp_torch.files.formats.tiff_header import GEOREFERENCE, Header, copied
from rlrp_torch.files.picture import Limits, Pages, Picture

_GEOTIFF = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")  # Heads a box with a one-pixel TIFF.
_CODESTREAM = b"\xff\x4f\xff\x51"
_CMYK = b"\1\0\0\0\0\0\x0c"
_ICC_METHODS = (b"\2", b"\3")
_OPACITY = 1


def read(path: Path, name: str, limits: Limits) -> Pages:
    content = path.read_bytes()
    if (start := content.find(_CODESTREAM)) < 0:
        raise ValueError("the file is truncated")
    boxes = dict(_boxes(BoxReader(io.BytesIO(content), len(content)))) if start else {}
    right, bottom, left, top, bands, depth = struct.unpack_from(">8x4I16xHB", content, start)
    limits.check((right - left) * (bottom - top), bands)
    samples = imagecodecs.jpeg2k_decode(content, planar=False)
    signed, bits = depth >> 7, (depth & 0x7F) + 1
    white = 2 ** ((8 * samples.itemsize if b"pclr" in boxes else bits) - signed) - 1

    colour = boxes.get(b"colr", b"")
    if colour == _CMYK:
        samples = pillow.cmyk_to_rgb(samples, white, None)
    roles = [role for _, role, _ in struct.iter_unpack(">3H", boxes.get(b"cdef", b"")[2:])]
    header = None
    if _GEOTIFF in boxes:
        with tifffile.TiffFile(io.BytesIO(boxes[_GEOTIFF])) as tiff:
            header = Header(white=white, georeference=copied(tiff.pages.first, GEOREFERENCE))
    elif b"gml.data" in boxes.get(b"asoc", b""):
        warn_caller(f"{path}: its GML georeference is not carried; gdal_translate makes a GeoTIFF")
    picture = Picture.from_samples(
        samples,
        white=white,
        has_alpha=None if not boxes and bits == 8 else roles[-1:] == [_OPACITY],
        own_units=header is not None or b"asoc" in boxes,
        profile=colour[3:] if colour[:1] in _ICC_METHODS else None,
        dpi=_dpi(boxes.get(b"resc") or boxes.get(b"resd")),
        header=header,
    )
    return [picture]


def _boxes(reader: BoxReader) -> Iterator[tuple[bytes, bytes]]:
    """Each box by its type, or by its UUID, with those inside the header."""
    with suppress(SyntaxError):  # The pixels may come last in a box that states no length.
        while reader.has_next_box():
            if (kind := reader.next_box_type()) in (b"jp2h", b"res "):
                yield from _boxes(reader.read_boxes())
            elif kind != b"jp2c":
                body = reader.read_boxes().fp.read()
                yield (body[:16], body[16:]) if kind == b"uuid" else (kind, body)


def _dpi(box: bytes | None) -> tuple[float, float] | None:
    """The box has dots a metre, down and across, each as a fraction and a power of ten."""
    if box is None:
        return None
    down, per_down, across, per_across, *powers = struct.unpack(">4H2b", box)
    return pillow.valid_dpi(
        0.0254 * across / (per_across or 1) * 10.0 ** powers[1],
        0.0254 * down / (per_down or 1) * 10.0 ** powers[0],
    )
