"""PNG. Pillow reduces 16-bit colour to 8 bits and cannot write it, so libpng does both."""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import imagecodecs

from rlrp_torch.files.formats import pillow
from rlrp_torch.files.pages import Pages
from rlrp_torch.files.picture import Picture

_DEPTH_AT = 24
_HEADER_END = 33
_INCH = 0.0254  # metres
_COMPRESSION = 3  # Of 9. Higher levels take several times longer for a few per cent.


def read(path: Path, name: str, max_pixels: int) -> Pages:
    with pillow.open_header(path, name, max_pixels) as image:
        image.verify()  # Decoding alone does not check the pixels' checksums.
    with pillow.open_header(path, name, max_pixels) as image:
        content = path.read_bytes()
        deep = content[_DEPTH_AT] == 16
        if pillow.frame_count(image) > 1:
            if deep:
                raise ValueError("an animated 16-bit PNG cannot be read; save it as a TIFF stack")
        # Pillow misses the transparent shade of a 2-bit or 4-bit grey image.
        elif deep or (image.mode == "L" and image.has_transparency_data):
            return [Picture.from_samples(imagecodecs.png_decode(content), **pillow.carried(image))]
        return pillow.frames(image)


def write(file: BinaryIO, name: str, pages: Pages) -> None:
    (page,) = pages
    samples = page.samples()
    # The encoder's own estimate of its output is too small for noise a few pixels wide.
    room = samples.nbytes + samples.nbytes // 4 + 2 * len(samples) + 1024
    content = memoryview(imagecodecs.png_encode(samples, level=_COMPRESSION, out=room))
    file.write(content[:_HEADER_END])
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
