"""JPEG 2000. Pillow has neither deep colour nor bands, so OpenJPEG decodes it."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import tifffile

from rlrp_torch._support.warning import warn_caller
from rlrp_torch.files.formats import pillow, tiff_header
from rlrp_torch.files.pages import Pages
from rlrp_torch.files.picture import Picture, check_size

_GEOTIFF = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")  # Heads a box with a one-pixel TIFF.
_CMYK = b"\1\0\0\0\0\0\x0c"
_ICC_METHODS = (b"\2", b"\3")
_OPACITY = 1


def read(path: Path, name: str, max_pixels: int) -> Pages:
    content = path.read_bytes()
    bare = content.startswith(b"\xff\x4f")
    boxes = {b"jp2c": memoryview(content)} if bare else dict(_boxes(memoryview(content)))
    right, bottom, left, top, bands, depth = struct.unpack_from(">8x4I16xHB", boxes[b"jp2c"])
    check_size((right - left) * (bottom - top), max_pixels, bands)
    samples = imagecodecs.jpeg2k_decode(content, planar=False)
    signed, bits = depth >> 7, (depth & 0x7F) + 1
    white = 2 ** ((8 * samples.itemsize if b"pclr" in boxes else bits) - signed) - 1

    colour = bytes(boxes.get(b"colr", b""))
    if colour == _CMYK:
        samples = pillow.cmyk_to_rgb(samples, white, None)
    roles = [role for _, role, _ in struct.iter_unpack(">3H", boxes.get(b"cdef", b"")[2:])]
    header = None
    if _GEOTIFF in boxes:
        with tifffile.TiffFile(io.BytesIO(boxes[_GEOTIFF])) as tiff:
            header = tiff_header.georeference_of(tiff.pages.first, white)
    elif b"gml.data" in bytes(boxes.get(b"asoc", b"")):
        warn_caller(f"{path}: its GML georeference is not carried; gdal_translate makes a GeoTIFF")
    picture = Picture.from_samples(
        samples,
        white=white,
        has_alpha=None if bare and bits == 8 else roles[-1:] == [_OPACITY],
        own_units=header is not None or b"asoc" in boxes,
        profile=colour[3:] if colour[:1] in _ICC_METHODS else None,
        dpi=_dpi(boxes.get(b"resc") or boxes.get(b"resd")),
        header=header,
    )
    return [picture]


def _boxes(content: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Each box by its type, or by its UUID, with those inside the header."""
    while len(content) >= 8:
        (size, kind), start = struct.unpack_from(">I4s", content), 8
        if size == 1:
            (size,), start = struct.unpack_from(">Q", content, 8), 16
        end = size or len(content)
        body, content = content[start:end], content[end:]
        if kind in (b"jp2h", b"res "):
            yield from _boxes(body)
        else:
            yield (bytes(body[:16]), body[16:]) if kind == b"uuid" else (kind, body)


def _dpi(box: memoryview | None) -> tuple[float, float] | None:
    """The box has dots a metre, down and across, each as a fraction and a power of ten."""
    if box is None:
        return None
    down, per_down, across, per_across, *powers = struct.unpack(">4H2b", box)
    return pillow.valid_dpi(
        0.0254 * across / (per_across or 1) * 10.0 ** powers[1],
        0.0254 * down / (per_down or 1) * 10.0 ** powers[0],
    )
