"""Image files as tensors."""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from rlrp_torch._support.atomic import PathLike, atomic_path
from rlrp_torch._support.messages import describe
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.arrays import as_tensor, supposed_white
from rlrp_torch.files.formats import (
    FORMATS,
    MAX_PIXELS,
    SIDECARS,
    codec,
    format_by_content,
    format_by_suffix,
    mask_beside,
    split_variable,
    why_unread,
)
from rlrp_torch.files.picture import (
    FLOAT_BITS,
    Limits,
    Pages,
    Picture,
    PixelLimitError,
    changed,
    float_type,
    on_demand,
    upright,
)
from rlrp_torch.files.voids import with_nodata

_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601, as Pillow and MATLAB use.


def read_image(
    path: PathLike,
    *,
    grey: bool = False,
    page: int | None = None,
    missing: float | None = None,
    max_pixels: int = MAX_PIXELS,
) -> Tensor:
    """Read a file as float32 (C, H, W): grey, RGB or its bands, upright and without its alpha.

    Integers are scaled to [0, 1] by their real depth, and floats are kept as they are: as float64,
    if float32 would merge their levels. The format is told by the content. `grey` reduces colour
    to its luma. A file with several pages or frames needs `page`, counted from 0. A file with more
    than `max_pixels` pixels is refused.

    Pixels that are nodata or wholly transparent get the value `missing`. With NaN there,
    `Mask(image.isfinite())` hides them. Without it they stay as stored, with a warning.

    Example:
        >>> rl.write_image("grey.png", torch.rand(16, 16))
        >>> rl.read_image("grey.png").shape
        torch.Size([1, 16, 16])
    """
    picture = _one_page(path, page, max_pixels)
    pixels = picture.pixels if missing is None else picture.with_missing(missing)
    if missing is None and (known := picture.known) is not None:
        warn_caller(
            f"{path}: {int((~known).any(0).sum())} pixels are nodata or transparent, and are read "
            "as stored; to hide them, pass missing=torch.nan and use rl.Mask(image.isfinite())"
        )
    return luma(pixels, path) if grey else pixels


def luma(pixels: Tensor, name: object) -> Tensor:
    """A grey or RGB (C, H, W) image as grey. `name` is for the error."""
    if len(pixels) == 1:
        return pixels
    if len(pixels) != 3:
        raise ValueError(f"{name}: it has {len(pixels)} bands, where grey or RGB is needed")
    # Summed in float64 so that white stays exactly 1.
    weights = pixels.new_tensor(_LUMA, dtype=torch.float64)
    return torch.tensordot(weights, pixels.double(), 1)[None].to(pixels.dtype)


def write_image(
    path: PathLike,
    image: Tensor | np.ndarray,
    *,
    bits: int | None = None,
    like: PathLike | None = None,
    fill: bool = False,
    overwrite: bool = False,
) -> None:
    """Write an (H, W) or (C, H, W) image in the format that the suffix of `path` names.

    With `bits` 8 or 16, values are clipped to [0, 1] and rounded; 32 is float, unclipped. TIFF and
    .npy are float by default, and the others 8-bit. A NumPy array may be (H, W, 3). The file
    appears whole or not at all.

    `like` names a file whose depth, units, alpha, colour profile, resolution and georeference to
    keep. Its voids, and those of a masked array, stay voids unless `fill` is true.

    Example:
        >>> rl.write_image("deep.png", torch.rand(3, 16, 16), bits=16)
    """
    form = FORMATS[_writable_format(Path(path))]
    picture = Picture(_planes(image, any_bands=form.pages).detach().cpu(), bits=form.bits[0])
    if like is not None:
        source = open_pages(like)[0]
        if source.pixels.shape != picture.pixels.shape:
            shapes = f"{tuple(source.pixels.shape)}, but the image is {tuple(picture.pixels.shape)}"
            raise ValueError(f"like={like} is {shapes}")
        picture = replace(source, pixels=picture.pixels)
        picture = at_depth(picture, min(source.bits, max(form.bits)))
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        picture = picture.with_voids(_planes(np.ma.getmaskarray(image), any_bands=True) > 0)
    if bits is None and not picture.is_held and supposed_white(picture.filled) > 1:
        raise ValueError(
            f"{path}: the image's values are far above 1, which is white; divide them by their "
            "white level, write floats to a TIFF, or pass bits= to clip them"
        )
    if fill:
        picture = replace(picture, voids=None)
    write_pages(path, [picture if bits is None else at_depth(picture, bits)], overwrite=overwrite)


def read_mask(path: PathLike, *, invert: bool = False, max_pixels: int = MAX_PIXELS) -> Tensor:
    """Read a mask as bool (1, H, W), true where it is white, or with `invert` where it is black.

    White is above half of the brightest pixel, so 0/1, 0/255 and JPEG files all agree. In a file of
    one colour that has transparency, opaque counts as white. Nodata is black, unless all else is.
    """
    picture = _one_page(path, None, max_pixels)
    level = picture.pixels.mean(0, keepdim=True)
    if picture.voids is not None:
        voids = picture.voids.any(0, keepdim=True)
        level = level.masked_fill(voids, 0) if level[~voids].any() else (level > 0).float()
    if not level.isfinite().all():
        raise ValueError(f"{path}: a mask cannot hold NaN or infinity")
    if picture.alpha is not None and picture.alpha.min() < picture.alpha.max():
        level = picture.alpha if level.min() == level.max() else level * picture.alpha
    return (level > level.max() / 2) ^ invert


def open_pages(
    path: PathLike,
    *,
    max_pixels: int = MAX_PIXELS,
    copies: int = 1,
    as_stored: bool = False,
    nodata: float | None = None,
) -> Pages:
    """Every page or frame of a file, each of which becomes floats only while it is in use.

    There must be memory for so many `copies` of a page. `as_stored` is for pages that go to a TIFF
    again: a lookup table is then carried, not applied. `nodata` marks further voids.
    """
    path = Path(path)
    name, file = format_by_content(path), split_variable(path)[0]
    if name is None:
        cause = why_unread(file) or f"not an image in a known format ({', '.join(FORMATS)})"
        raise ValueError(f"{path}: {cause if file.stat().st_size else 'the file is empty'}")
    reader, options = codec(name), {"as_stored": as_stored} if name == "TIFF" else {}
    try:
        pages: Pages = reader.read(path, name, Limits(max_pixels, copies), **options)
    except MemoryError as error:
        raise MemoryError(f"{path}: {describe(error)}") from error
    except Exception as error:  # Decoders meet damage with errors of every type.
        cause = str(error) or type(error).__name__
        if not isinstance(error, ValueError):
            cause = f"it is truncated or damaged ({cause})"
        cause = why_unread(file) or f"cannot read this {name} file: {cause}"
        raise ValueError(f"{path}: {cause}") from error
    pages = changed(pages, lambda page: with_nodata(page, nodata))
    if (beside := mask_beside(path)) is None:
        return pages
    # Like the raster's own samples, its mask is in stored rows.
    turn = pages[0].header.orientation if pages[0].header else 1
    stored = (open_pages(beside, max_pixels=max_pixels)[0].pixels == 0).permute(1, 2, 0).numpy()
    voids = torch.from_numpy(upright(stored, turn).transpose(2, 0, 1).copy())
    first = pages[0].pixels
    if voids.shape[1:] != first.shape[1:] or len(voids) not in (1, len(first)):
        raise ValueError(f"{path}: the mask beside it, {beside.name}, has another size; move it")
    return on_demand(len(pages), lambda index: pages[index].with_voids(None if index else voids))


def values_in(path: Path) -> int:
    """In all pages and bands, or 0 if the file is bad. Only the header passes a limit of 0."""
    try:
        open_pages(path, max_pixels=0)
    except (ValueError, OSError, MemoryError) as error:
        return error.__cause__.values if isinstance(error.__cause__, PixelLimitError) else 0
    return 0


def write_pages(path: PathLike, pages: Pages, *, overwrite: bool = False) -> None:
    name = _writable_format(Path(path))
    if len(pages) > 1 and not FORMATS[name].pages:
        raise ValueError(f"{path}: {name} cannot hold {len(pages)} pages; use TIFF")
    pages = changed(pages, lambda page: _fitted(page, name, path))
    with atomic_path(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        codec(name).write(file, name, pages)


def at_depth(page: Picture, bits: int) -> Picture:
    """A file's own units stay at its own depth. At any other, white is the depth's own."""
    return page if bits == page.bits else replace(page, bits=bits, white=None)


def _fitted(page: Picture, name: str, path: PathLike) -> Picture:
    """Check a page against a format, and mark its voids in the way that the format has."""
    form = FORMATS[name]
    if page.bits not in form.bits:
        depths = " or ".join(map(str, sorted(form.bits)))
        raise ValueError(f"{path}: {name} is written with {depths} bits, not {page.bits}")
    if len(page.pixels) not in (1, 3) and not form.pages:
        raise ValueError(f"{path}: {name} cannot hold {len(page.pixels)} bands; use TIFF")
    if page.voids is not None and page.bits != FLOAT_BITS:
        page = replace(page, pixels=page.pixels.masked_fill(page.voids, 0))
    if page.bits != FLOAT_BITS and page.pixels.max().isnan():
        raise ValueError(f"{path}: the image holds NaN, which only a float file can store")
    if name == "TIFF":
        return page
    if page.voids is not None and name in ("PNG", "WEBP"):
        opaque = (~page.voids.all(0, keepdim=True)).float()
        page = replace(page, alpha=opaque if page.alpha is None else opaque * page.alpha)
    return replace(page, nodata=math.nan) if page.bits == FLOAT_BITS else page


def find_images(paths: PathLike | Iterable[PathLike], *, recursive: bool = False) -> list[Path]:
    """The named files, and the images in the named folders in order of name, each once.

    In a folder, hidden files and GDAL's sidecars are passed over. Other files that are no images
    by content or by suffix are skipped with a warning. So a damaged image is listed, and fails
    when it is read.
    """
    found: dict[Path, Path] = {}
    for path in without_sidecars(as_paths(paths)):
        if not split_variable(path)[0].exists():
            raise FileNotFoundError(f"{path}: no such file or folder")
        for file in _folder_images(path, recursive) if path.is_dir() else [path]:
            found.setdefault(file.parent.resolve() / file.name, file)
    return list(found.values())


def as_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    return list(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))


def without_sidecars(paths: list[Path]) -> list[Path]:
    """Leave out the masks and overviews of files that are named too, as after a shell's *."""
    named = set(paths)
    return [p for p in paths if p.suffix.lower() not in SIDECARS or p.with_suffix("") not in named]


def _folder_images(folder: Path, recursive: bool) -> Iterator[Path]:
    strays = defaultdict(list)
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.suffix.lower() in SIDECARS:
            continue
        if path.is_dir():
            if recursive and path.resolve() not in [above.resolve() for above in path.parents]:
                yield from _folder_images(path, recursive)
        elif (remark := _why_skipped(path)) is None:
            yield path
        else:
            strays[remark].append(path.name)
    for remark, names in strays.items():
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        listed = ", ".join(names[:5]) + more
        warnings.warn(f"{folder}: skipped {remark.format(listed)}", stacklevel=3)


def _why_skipped(path: Path) -> str | None:
    """A remark with a place for file names, or None for an image."""
    if format_by_suffix(path):
        return None
    if path.is_file() and os.access(path, os.R_OK):
        name = format_by_content(path)
        if name == "MATLAB" and not codec(name).holds_one_image(path):
            return "{}: no single matrix; name one, as in data.mat:image"
        if name is not None:
            return None
        if cause := why_unread(path):
            return f"{{}}: {cause}"
    return "what is not an image: {}"


def _one_page(path: PathLike, page: int | None, max_pixels: int) -> Picture:
    pages = open_pages(path, max_pixels=max_pixels)
    if page is None and len(pages) > 1:
        raise ValueError(
            f"{path} has {len(pages)} pages or frames, where one image is needed; "
            "read_image(path, page=0) reads the first"
        )
    if page is not None and not 0 <= page < len(pages):
        raise ValueError(f"{path} has no page {page}; its pages are 0 to {len(pages) - 1}")
    return pages[page or 0]


def _writable_format(path: Path) -> str:
    name = format_by_suffix(path)
    if name is None or not FORMATS[name].bits:
        suffixes = ", ".join(form.suffixes[0] for form in FORMATS.values() if form.bits)
        raise ValueError(f"{path}: cannot write this format; end the name in one of {suffixes}")
    return name


def _planes(image: Tensor | np.ndarray, *, any_bands: bool) -> Tensor:
    """An image as floating-point (C, H, W)."""
    if isinstance(image, np.ndarray):
        image = as_tensor(image, -1 if image.ndim == 3 and image.shape[-1] in (1, 3) else None)[0]
    if not isinstance(image, Tensor):
        raise TypeError(f"the image must be a tensor or an array, not {type(image).__name__}")
    planes = image[None] if image.ndim == 2 else image.squeeze(0) if image.ndim == 4 else image
    fits = planes.ndim == 3 and planes.numel() > 0
    if not (fits and (len(planes) in (1, 3) or (any_bands and planes.shape[2] > 4))):
        raise ValueError(
            f"the image must be (H, W) or (C, H, W), with C = 1 or 3 except in TIFF and .npy, not "
            f"{tuple(image.shape)}; if its channels are last, pass image.permute(2, 0, 1)"
        )
    if planes.dtype in (torch.uint8, torch.uint16):
        return planes.float() / torch.iinfo(planes.dtype).max
    if planes.dtype != torch.bool and not planes.is_floating_point():
        raise TypeError(f"the image must be float, uint8, uint16 or bool, not {planes.dtype}")
    if planes.dtype == torch.float64 and float_type(planes.numpy(force=True).T) is np.float64:
        return planes
    return planes.float()
