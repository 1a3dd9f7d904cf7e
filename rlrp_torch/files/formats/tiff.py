"""TIFF. tifffile gives the stored samples; what they mean is decided here."""

import dataclasses
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from rlrp_torch.files.formats import pillow
from rlrp_torch.files.picture import FLOAT_BITS, Picture, Samples, check_size

_COLOURS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_CLASSIC_TIFF_BYTES = 2**32 - 2**25


def read(path: Path, name: str, max_pixels: int) -> list[Picture]:
    with tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)]
        check_size(sum(p.imagewidth * p.imagelength * p.imagedepth for p in pages), max_pixels)
        _check_complete(tiff, pages)
        return [_picture(path, page, max_pixels) for page in pages]


def write(file: BinaryIO, name: str, pages: list[Picture]) -> None:
    size = sum(page.pixels[0].numel() * (len(page.pixels) + 1) * page.bits // 8 for page in pages)
    with tifffile.TiffWriter(file, bigtiff=size > _CLASSIC_TIFF_BYTES) as tiff:
        for page in pages:
            tiff.write(
                page.samples(),
                photometric="rgb" if len(page.pixels) == 3 else "minisblack",
                planarconfig=None if len(page.pixels) == 1 and page.alpha is None else "contig",
                extrasamples=None if page.alpha is None else ["unassalpha"],
                iccprofile=page.profile,
                compression="zlib",
                compressionargs={"level": 1},
                predictor=page.bits != FLOAT_BITS,
                metadata=None,
            )


def _check_complete(tiff: tifffile.TiffFile, pages: list[tifffile.TiffPage]) -> None:
    """tifffile only logs a chain of pages that breaks off, and gives the pages before the break."""
    file = tiff.filehandle
    file.seek(tiff.pages.next_page_offset or 0)
    (following,) = struct.unpack(tiff.tiff.offsetformat, file.read(tiff.tiff.offsetsize))
    ends = (sum(s) for p in pages for s in zip(p.dataoffsets, p.databytecounts, strict=True))
    if following or max(ends) > file.size:
        raise ValueError("the file is truncated")
    if (tiff.imagej_metadata or {}).get("images", 1) > len(pages):
        raise ValueError("this ImageJ stack lists only its first page; save it as a BigTIFF")


def _picture(path: Path, page: tifffile.TiffPage, max_pixels: int) -> Picture:
    kind = PHOTOMETRIC(page.photometric)
    # The JPEG codec itself turns YCbCr into RGB.
    jpeg = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if kind == PHOTOMETRIC.CIELAB or (kind == PHOTOMETRIC.YCBCR and not jpeg):
        with pillow.open_header(path, "TIFF", max_pixels) as image:
            image.seek(page.index)
            return Picture.from_samples(np.asarray(image.convert("RGB")))  # Already upright.
    if kind not in _COLOURS:
        raise ValueError(f"its colour space, {kind.name}, is not supported; convert it to RGB")
    if page.imagedepth > 1:
        raise ValueError("it is a volume; save its slices as pages")
    colours = _COLOURS[kind]
    has_alpha = bool(page.extrasamples) and page.extrasamples[0] in _ALPHAS
    padding = kind == PHOTOMETRIC.RGB and not has_alpha
    if page.samplesperpixel > colours + has_alpha + padding:
        raise ValueError(f"it has {page.samplesperpixel} channels; save them as grey pages")

    samples, white = _samples(page)
    colour, alpha = samples[..., :colours], samples[..., colours : colours + has_alpha]
    profile = page.iccprofile
    if kind == PHOTOMETRIC.MINISWHITE:
        colour = white - colour
    elif kind == PHOTOMETRIC.SEPARATED:
        colour, profile = pillow.cmyk_to_rgb(colour, white, profile), None
    elif kind == PHOTOMETRIC.PALETTE:
        colour = _palette(page)[colour[..., 0]]
        colour = colour if profile else pillow.collapse_grey([colour])[0]
        shades = int(np.iinfo(colour.dtype).max)
        alpha, white = np.rint(alpha * (shades / white)).astype(colour.dtype), shades
    picture = Picture.from_samples(
        np.concatenate([colour, alpha], axis=2) if has_alpha else colour,
        white=white,
        orientation=page.tags.valueof("Orientation", 1),
        profile=profile,
    )
    if picture.alpha is not None and page.extrasamples[0] == EXTRASAMPLE.ASSOCALPHA:
        straight = (picture.pixels / picture.alpha).where(picture.alpha > 0, 0)
        return dataclasses.replace(picture, pixels=straight)
    return picture


def _samples(page: tifffile.TiffPage) -> tuple[Samples, int]:
    """The samples as (H, W, C), and the one that is white at the page's real depth."""
    stored = page.asarray(squeeze=False)[:, 0]  # (planes, H, W, samples in a plane)
    samples = np.moveaxis(stored, 0, 2).reshape(page.imagelength, page.imagewidth, -1)
    if samples.dtype.kind == "c":
        raise ValueError("its samples are complex numbers")
    if samples.dtype.kind == "b":
        return samples.astype(np.uint8), 1
    if samples.dtype.kind == "f":
        return samples, 1
    bits: Any = page.bitspersample
    if isinstance(bits, tuple):  # RGB 5-6-5, which tifffile has stretched to its type's range.
        bits = 8 * samples.itemsize
    return samples, 2 ** (bits - (samples.dtype.kind == "i")) - 1


def _palette(page: tifffile.TiffPage) -> Samples:
    """The colours by index. Writers put an 8-bit colour c in 16 bits as 257 c, 256 c or just c."""
    palette = np.asarray(page.colormap).T
    if palette.max() < 256:
        return palette.astype(np.uint8)
    if not (palette % 257).any() or not (palette % 256).any():
        return (palette >> 8).astype(np.uint8)
    return palette
