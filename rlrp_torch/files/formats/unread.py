"""Formats that are recognised only to tell their user how to convert them."""

import re
from pathlib import Path

_BIO_FORMATS = "convert it to OME-TIFF with Fiji or bfconvert"
_DEVELOP = "develop it to TIFF with darktable, RawTherapee or dcraw -4 -T"
CAMERA_RAW = f"it is camera raw, which is not read; {_DEVELOP}"
# Most are TIFF files by their first bytes, in which only a preview could be read.
_RAW_SUFFIXES = (".dng", ".nef", ".nrw", ".cr2", ".cr3", ".arw", ".raf", ".orf", ".rw2", ".pef")
# The first that matches counts: MATLAB 7.3 is HDF5, and DICOM may begin like any other.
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


def is_camera_raw(path: Path) -> bool:
    return path.suffix.lower() in _RAW_SUFFIXES


def why_unread(path: Path) -> str | None:
    if is_camera_raw(path):
        return CAMERA_RAW
    with path.open("rb") as file:
        start = file.read(132)
    for name, (signature, remedy) in _UNREAD.items():
        if re.match(signature, start, re.DOTALL):
            return f"the {name} format is not read; {remedy}"
    return None
