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
    "AVIF": Format("pillow", rb"....ftyp(....){0,8}avi[fs]", (".avif",), ()),
    "JPEG 2000": Format(
        "jpeg2000", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", (".jp2", ".j2k", ".jpf", ".jpx"), ()
    ),
    # No suffix: .mat files also hold text, and much that is no image.
    "MATLAB": Format("matlab", rb"MATLAB 5\.0 MAT-file", (), ()),
}
_BIO_FORMATS = "convert it to OME-TIFF with Fiji or bfconvert"
_DEVELOP = "develop it to TIFF with darktable, RawTherapee or dcraw -4 -T"
# Most are TIFF files by their first bytes, in which only a preview could be read.
_RAW = re.compile(r"\.(dng|nef|nrw|cr[23]|arw|sr[2w]|raf|orf|rw2|pef|3fr|iiq|erf|dcr)", re.I)
# Not read, but named with a remedy. The first that matches counts: DICOM may begin like any other.
_UNREAD = {
    "DICOM": (rb".{128}DICM", "convert it to TIFF with Fiji or dcm2img"),
    "FITS": (rb"SIMPLE  =", "convert it to TIFF with Fiji, or to .npy with astropy"),
    "HEIC": (rb"....ftyp(he[ivm][cxms]|m[is]f1)", "convert it to PNG with heif-convert"),
    "MATLAB 7.3": (rb"MATLAB 7\.3", "save it again with save(..., '-v7')"),
    "HDF5 or netCDF": (rb"\x89HDF|CDF[\1\2\5]", "convert it to TIFF with gdal_translate"),
    "JPEG XL": (rb"\xff\x0a|\0\0\0\x0cJXL ", "convert it to PNG with djxl"),
    "PDF": (rb"%PDF-", "take its images out with pdfimages -all"),
    "Zeiss CZI": (rb"ZISRAWFILE", _BIO_FORMATS),
    "Nikon ND2": (rb"\xda\xce\xbe\x0a", _BIO_FORMATS),
    "Leica LIF": (rb"\x70\0\0\0....\x2a", _BIO_FORMATS),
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
    start = b"" if _RAW.fullmatch(path.suffix) else _start(path)
    return next((n for n, f in FORMATS.items() if re.match(f.signature, start, re.DOTALL)), None)


def why_unread(path: Path) -> str | None:
    if _RAW.fullmatch(path.suffix):
        return f"it is camera raw, which is not read; {_DEVELOP}"
    start = _start(path)
    found = (name for name, (signature, _) in _UNREAD.items() if re.match(signature, start, re.S))
    return next((f"the {name} format is not read; {_UNREAD[name][1]}" for name in found), None)


def _start(path: Path) -> bytes:
    with split_variable(path)[0].open("rb") as file:
        return file.read(132)


def format_by_suffix(path: Path) -> str | None:
    return next((n for n, f in FORMATS.items() if path.suffix.lower() in f.suffixes), None)


def codec(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{FORMATS[name].module}")
