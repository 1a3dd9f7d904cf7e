"""PNG. Pillow reduces 16-bit colour to 8 bits and cannot write it, so libpng does both."""

import io
import struct
import zlib
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
from PIL.PngImagePlugin import PngStream, putchunk

from rlrp_torch.files.formats import pillow
from rlrp_torch.files.picture import Limits, Pages, Picture

_SIGNATURE_END, _DEPTH_AT, _HEADER_END = 8, 24, 33
_INCH = 0.0254  # metres
_COMPRESSION = 3  # Of 9. Higher levels take several times longer for a few per cent.
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"cICP", b"sRGB", b"mDCV", b"cLLI")
_LARGEST_PROFILE = 2**26  # bytes


def read(path: Path, name: str, limits: Limits) -> Pages:
    """Pillow refuses a file with a large profile or a long text, so it gets a copy without them."""
    copy, details = io.BytesIO(), dict[str, Any](colour_chunks=())
    with path.open("rb") as file:
        copy.write(file.read(_SIGNATURE_END))
        for kind, body in _chunks(file):
            if kind == b"IHDR":  # The rest of a large file takes seconds to check.
                width, height, colour_type = struct.unpack_from(">IIxB", body)
                limits.check(width * height, 3 if colour_type in (2, 6) else 1)
            if kind in _COLOUR_CHUNKS:
                details["colour_chunks"] += ((kind, body),)
            if kind == b"iCCP":
                details["profile"] = _profile(body)
            elif kind not in (b"zTXt", b"iTXt") or _is_short(kind, body):
                putchunk(copy, kind, body)
    putchunk(copy, b"IEND")
    content = copy.getvalue()
    with pillow.open_header(io.BytesIO(content), name, limits) as image:
        deep = content[_DEPTH_AT] == 16
        if pillow.frame_count(image) > 1:
            if deep:
                raise ValueError("an animated 16-bit PNG cannot be read; save it as a TIFF stack")
        # Pillow misses the transparent shade of a 2-bit or 4-bit grey image.
        elif deep or (image.mode == "L" and image.has_transparency_data):
            details = pillow.carried(image) | details
            return [Picture.from_samples(imagecodecs.png_decode(content), **details)]
        return pillow.frames(image, **details)


def _chunks(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """Decoding alone does not check the pixels' checksums."""
    stream = PngStream(file)
    for kind, _, length in takewhile(lambda chunk: chunk[0] != b"IEND", iter(stream.read, None)):
        stream.crc(kind, body := file.read(length))
        yield kind, body


def _is_short(kind: bytes, text: bytes) -> bool:
    try:
        PngStream(io.BytesIO(text)).call(kind, 0, len(text))
    except ValueError:
        return False
    return True


def _profile(body: bytes) -> bytes | None:
    try:
        profile = zlib.decompressobj().decompress(body.partition(b"\0")[2][1:], _LARGEST_PROFILE)
    except zlib.error:  # Viewers show the picture without it.
        return None
    if len(profile) == _LARGEST_PROFILE:
        raise ValueError(f"its colour profile is above {_LARGEST_PROFILE >> 20} MB")
    return profile or None


def write(file: BinaryIO, name: str, pages: Pages) -> None:
    (page,) = pages
    samples = page.samples()
    # The encoder's own estimate of its output is too small for noise a few pixels wide.
    room = samples.nbytes + samples.nbytes // 4 + 2 * len(samples) + 1024
    content = memoryview(imagecodecs.png_encode(samples, level=_COMPRESSION, out=room))
    file.write(content[:_HEADER_END])
    for kind, body in page.colour_chunks:
        putchunk(file, kind, body)
    if page.profile:
        putchunk(file, b"iCCP", b"ICC profile\0\0" + zlib.compress(page.profile))
    if page.dpi:
        putchunk(file, b"pHYs", struct.pack(">IIB", *(round(d / _INCH) for d in page.dpi), 1))
    file.write(content[_HEADER_END:])
