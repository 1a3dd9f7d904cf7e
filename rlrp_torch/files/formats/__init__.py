"""File formats. Each module has `read(path, format, limits)` and `write(file, format, pages)`.

A module is imported when a file needs it, which keeps the start of a command short.
"""

import importlib
import logging
import os
import re
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

# Above a 400-megapixel pixel-shift photograph.
MAX_PIXELS = 500_000_000

# Unless logging is set up, these would print remarks on sound files, and repeat our errors.
for _library in ("imagecodecs", "tifffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Format:
    module: str
    signature: bytes  # a regular expression for the start of a file
    suffixes: tuple[str, ...]
    bits: tuple[int, ...] = (8,)  # the depths that can be written, the default first
    pages: bool = False  # whether several pages, and any number of bands, can be written


FORMATS = {
    "PNG": Format("png", rb"\x89PNG", (".png", ".apng"), (8, 16)),
    "TIFF": Format("tiff", rb"II[*+]\0|MM\0[*+]", (".tif", ".tiff"), (32, 8, 16), pages=True),
    "NPY": Format("npy", rb"\x93NUMPY", (".npy",), (32, 8, 16), pages=True),
    "JPEG": Format("pillow", rb"\xff\xd8\xff", (".jpg", ".jpeg", ".jpe", ".jfif")),
    "WEBP": Format("pillow", rb"RIFF....WEBP", (".webp",)),
    "BMP": Format("pillow", rb"BM.{13}\0\0\0", (".bmp",)),
    "GIF": Format("pillow", rb"GIF8[79]a", (".gif",), ()),
    "PPM": Format("pillow", rb"P[1-6]\s+[#\d]", (".pgm", ".ppm", ".pbm", ".pnm"), ()),
    "AVIF": Format("avif", rb"....ftyp(....){0,8}avi[fs]", (".avif",), ()),
    "JPEG 2000": Format(
        "jpeg2000", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", (".jp2", ".j2k", ".jpf", ".jpx"), ()
    ),
    # No suffix: .mat files also hold text, and much that is no image.
    "MATLAB": Format("matlab", rb"MATLAB 5\.0 MAT-file", (), ()),
}
# GDAL's masks and overviews. They are TIFF files, named after the raster that they belong to.
SIDECARS = (".msk", ".ovr")
_VARIABLE = re.compile(r"(.+\.mat):([A-Za-z][\w.{}()]*)", re.IGNORECASE)


def split_variable(path: Path) -> tuple[Path, str | None]:
    """The file and the variable that data.mat:name stands for. Any other path is a file."""
    match = _VARIABLE.fullmatch(path.name)
    if match is None or os.path.lexists(path):
        return path, None
    return path.with_name(match[1]), match[2]


def mask_beside(path: Path) -> Path | None:
    """The file in which GDAL keeps a raster's mask, if there is one."""
    found = (Path(f"{path}{suffix}") for suffix in (".msk", ".MSK"))
    return next(filter(os.path.isfile, found), None)


def format_by_content(path: Path) -> str | None:
    with split_variable(path)[0].open("rb") as file:
        start = file.read(64)
    return next((n for n, f in FORMATS.items() if re.match(f.signature, start, re.DOTALL)), None)


def format_by_suffix(path: Path) -> str | None:
    return next((n for n, f in FORMATS.items() if path.suffix.lower() in f.suffixes), None)


def codec(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{FORMATS[name].module}")
