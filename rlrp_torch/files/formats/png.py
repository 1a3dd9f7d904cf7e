"""PNG. Pillow reduces 16-bit colour to 8 bits and cannot write it, so libpng does both."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
from PIL import PngImagePlugin

from rlrp_torch.files.formats import pillow
from rlrp_torch.files.pages import Pages
from rlrp_torch.files.picture import Picture

_SIGNATURE_END = 8
_DEPTH_AT = 24
_HEADER_END = 33
_INCH = 0.0254  # metres
_COMPRESSION = 3  # Of 9. Higher levels take several times longer for a few per cent.
_COLOUR_CHUNKS = (b"cHRM", b"cICP", b"sRGB", b"mDCV", b"cLLI")
_LARGEST_PROFILE = 2**26  # bytes


def read(path: Path, name: str, max_pixels: int) -> Pages:
    content, details = _set_aside(path.read_bytes())
    with pillow.open_header(io.BytesIO(content), name, max_pixels) as image:
        image.verify()  # Decoding alone does not check the pixels' checksums.
    with pillow.open_header(io.BytesIO(content), name, max_pixels) as image:
        deep = content[_DEPTH_AT] == 16
        if pillow.frame_count(image) > 1:
            if deep:
                raise ValueError("an animated 16-bit PNG cannot be read; save it as a TIFF stack")
        # Pillow misses the transparent shade of a 2-bit or 4-bit grey image.
        elif deep or (image.mode == "L" and image.has_transparency_data):
            details = pillow.carried(image) | details
            return [Picture.from_samples(imagecodecs.png_decode(content), **details)]
        return pillow.frames(image, **details)


def _set_aside(content: bytes) -> tuple[bytes, dict[str, Any]]:
    """The file without the profile and the long texts that Pillow refuses, and its colour space."""
    view, start = memoryview(content), _SIGNATURE_END
    kept, details = [view[:start]], dict[str, Any](colour_chunks=b"")
    while start < len(content):
        end = start + 12 + int.from_bytes(view[start : start + 4])
        chunk, kind, start = view[start:end], content[start + 4 : start + 8], end
        if kind in _COLOUR_CHUNKS:
            details["colour_chunks"] += chunk
        if kind == b"iCCP":
            details["profile"] = _inflated(kind, chunk, _LARGEST_PROFILE) or None
            if len(details["profile"] or b"") == _LARGEST_PROFILE:
                raise ValueError(f"its colour profile is above {_LARGEST_PROFILE >> 20} MB")
        elif kind not in (b"zTXt", b"iTXt") or _is_short(kind, chunk):
            kept.append(chunk)
    return b"".join(kept), details


def _is_short(kind: bytes, text: memoryview) -> bool:
    limit = PngImagePlugin.MAX_TEXT_CHUNK
    return max(len(text), len(_inflated(kind, text, limit))) < limit


def _inflated(kind: bytes, chunk: memoryview, limit: int) -> bytes:
    """At most `limit` bytes of what follows a chunk's keyword, or none if it is not deflated."""
    body = bytes(chunk[8:-4]).partition(b"\0")[2]
    body = body[2:].split(b"\0", 2)[-1] if kind == b"iTXt" else body[1:]
    try:
        return zlib.decompressobj().decompress(body, limit)
    except zlib.error:
        return b""


def write(file: BinaryIO, name: str, pages: Pages) -> None:
    (page,) = pages
    samples = page.samples()
    # The encoder's own estimate of its output is too small for noise a few pixels wide.
    room = samples.nbytes + samples.nbytes // 4 + 2 * len(samples) + 1024
    content = memoryview(imagecodecs.png_encode(samples, level=_COMPRESSION, out=room))
    file.write(content[:_HEADER_END])
    file.write(page.colour_chunks)
    if page.profile:
        file.write(_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(page.profile)))
    if page.gamma:
        file.write(_chunk(b"gAMA", struct.pack(">I", round(page.gamma * 100_000))))
    if page.dpi:
        across, down = (round(dots / _INCH) for dots in page.dpi)
        file.write(_chunk(b"pHYs", struct.pack(">IIB", across, down, 1)))
    file.write(content[_HEADER_END:])


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
