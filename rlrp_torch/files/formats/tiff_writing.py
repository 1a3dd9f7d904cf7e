"""Pages as a TIFF that is laid out like the one they came from."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC

from rlrp_torch.files.formats import tiff_header
from rlrp_torch.files.formats.tiff_header import Header
from rlrp_torch.files.formats.tiff_stack import across_pages
from rlrp_torch.files.pages import Pages
from rlrp_torch.files.picture import FLOAT_BITS, Picture, Samples, as_oriented

_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_DEFLATE: dict[str, Any] = {"compression": "zlib", "compressionargs": {"level": 1}}


def write(file: BinaryIO, name: str, pages: Pages) -> None:
    size, ifds = 0, []
    for page in pages:
        width = page.pixels.itemsize if page.bits == FLOAT_BITS else page.bits // 8
        size += page.pixels[0].numel() * (len(page.pixels) + 1) * width
        ifds.append(page.header.ifd if page.header else 0)
    big = size > _CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(file, bigtiff=big, byteorder="<", ome=False) as tiff:
        for page, header, samples in _stored_pages(pages):
            options = tiff_header.tags_for(page, header, ifds, samples.dtype)
            _write_page(tiff, page, header, samples, options)
            if page.voids is not None and page.written_nodata is None:
                _write_mask(tiff, as_oriented(~page.voids.any(0).numpy(), header.orientation))


def _stored_pages(pages: Pages) -> Iterator[tuple[Picture, Header, Samples]]:
    """The (H, W, C) samples of each IFD to write, with the page and header that they are from."""
    first = pages[0]
    header = first.header or Header()
    if not header.source.crosswise or header.source.pages != len(pages):
        for page in pages:
            header = page.header or Header()
            yield page, header, as_oriented(np.atleast_3d(page.samples()), header.orientation)
        return
    shape, sides = header.source.crosswise
    array = np.empty(shape, first.samples().dtype)
    planes = across_pages(array, sides)
    for place, page in zip(np.ndindex(planes.shape[:-3]), pages, strict=True):
        planes[place] = np.atleast_3d(page.samples())
    for samples in array.reshape(-1, *[side for side in shape if side > 1][-2:], 1):
        yield first, header, samples
        header = replace(header, description=b"")


def _write_page(
    tiff: tifffile.TiffWriter,
    page: Picture,
    header: Header,
    samples: Samples,
    options: dict[str, Any],
) -> None:
    bands, has_alpha = samples.shape[2], page.alpha is not None
    photometric = header.photometric
    if photometric is None:
        photometric = PHOTOMETRIC.RGB if len(page.pixels) == 3 else PHOTOMETRIC.MINISBLACK
    if photometric == PHOTOMETRIC.PALETTE and (page.bits != 8 or bands > 1):
        photometric = PHOTOMETRIC.MINISBLACK
    if photometric == PHOTOMETRIC.PALETTE:
        options["colormap"] = header.colormap
    elif header.colormap is not None:  # As ImageJ keeps the lookup table of deeper images.
        options["extratags"].append((320, "H", 768, header.colormap.ravel().tolist(), False))
    roles = [EXTRASAMPLE.UNSPECIFIED] * bands
    if has_alpha:
        at = header.alpha_at or bands - 1
        roles[at] = EXTRASAMPLE.UNASSALPHA
        if at < bands - 1:
            samples = np.insert(samples[..., :-1], at, samples[..., -1], axis=2)
    if bands == 1:
        samples = samples[..., 0]
    else:
        samples = np.moveaxis(samples, 2, 0) if header.planar else samples
        options["planarconfig"] = "separate" if header.planar else "contig"
    tiff.write(
        np.ascontiguousarray(samples),
        photometric=photometric,
        extrasamples=roles[3 if photometric == PHOTOMETRIC.RGB else 1 :] or None,
        iccprofile=page.profile,
        predictor=page.bits != FLOAT_BITS,
        metadata=None,
        **_DEFLATE,
        **options,
    )


def _write_mask(tiff: tifffile.TiffWriter, known: Samples) -> None:
    """As one strip that is compressed here, because tifffile does not compress single bits."""
    tiff.write(
        iter([zlib.compress(np.packbits(known, axis=1).tobytes())]),
        shape=known.shape,
        dtype=bool,
        rowsperstrip=len(known),
        subfiletype=FILETYPE.MASK,
        metadata=None,
        **_DEFLATE,
    )
