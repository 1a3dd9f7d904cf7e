"""Image files as tensors."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from rlrp_torch._support.atomic import PathLike, atomic_path
from rlrp_torch.core.arrays import as_tensor
from rlrp_torch.files.formats import FORMATS, MAX_PIXELS, codec, format_by_content, format_by_suffix
from rlrp_torch.files.picture import FLOAT_BITS, Picture

_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601, as Pillow and MATLAB use.


def read_image(
    path: PathLike, *, grey: bool = False, page: int | None = None, max_pixels: int = MAX_PIXELS
) -> Tensor:
    """Read a file as float32 (C, H, W) with 1 or 3 channels, upright and without its alpha.

    Integers are scaled to [0, 1] by their real depth, and floats are kept as they are. The format
    is told by the content. `grey` reduces colour to its luma. A file with several pages or frames
    needs `page`, counted from 0. A file with more than `max_pixels` pixels is refused.
    """
    pixels = _one_page(path, page, max_pixels).pixels
    if grey and len(pixels) == 3:
        # Summed in float64 so that white stays exactly 1.
        luma = torch.tensordot(torch.tensor(_LUMA, dtype=torch.float64), pixels.double(), 1)
        return luma[None].float()
    return pixels


def write_image(
    path: PathLike,
    image: Tensor | np.ndarray,
    *,
    bits: int | None = None,
    like: PathLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write an (H, W) or (C, H, W) image in the format that the suffix of `path` names.

    With `bits` 8 or 16, values are clipped to [0, 1] and rounded; 32 is float, unclipped. TIFF and
    .npy are float by default, and the others 8-bit. `like` names a file whose depth, alpha and
    colour profile to keep. A NumPy array may be (H, W, C). The file appears whole or not at all.
    """
    depths = FORMATS[_writable_format(Path(path))].bits
    picture = Picture(_planes(image), bits=depths[0])
    if like is not None:
        source = read_pages(like)[0]
        if source.pixels.shape != picture.pixels.shape:
            shapes = f"{tuple(source.pixels.shape)}, but the image is {tuple(picture.pixels.shape)}"
            raise ValueError(f"like={like} is {shapes}")
        depth = min(source.bits, max(depths))
        picture = dataclasses.replace(source, pixels=picture.pixels, bits=depth)
    if bits is not None:
        picture = dataclasses.replace(picture, bits=bits)
    write_pages(path, [picture], overwrite=overwrite)


def read_mask(path: PathLike, *, invert: bool = False, max_pixels: int = MAX_PIXELS) -> Tensor:
    """Read a mask as bool (1, H, W), true where it is white, or with `invert` where it is black.

    White is above half of the brightest pixel, so 0/1, 0/255 and JPEG files all agree. In a file of
    one colour that has transparency, opaque counts as white.
    """
    picture = _one_page(path, None, max_pixels)
    level = picture.pixels.mean(0, keepdim=True)
    if not level.isfinite().all():
        raise ValueError(f"{path}: a mask cannot hold NaN or infinity")
    if picture.alpha is not None and picture.alpha.min() < picture.alpha.max():
        level = picture.alpha if level.min() == level.max() else level * picture.alpha
    return (level > level.max() / 2) ^ invert


def read_pages(path: PathLike, *, max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Every page or frame of a file, with what should be carried to an output."""
    path = Path(path)
    name = format_by_content(path)
    if name is None:
        cause = f"not an image in a known format ({', '.join(FORMATS)})"
        raise ValueError(f"{path}: {cause if path.stat().st_size else 'the file is empty'}")
    reader = codec(name)
    try:
        pages: list[Picture] = reader.read(path, name, max_pixels)
    except MemoryError:
        raise
    except Exception as error:  # Decoders meet damage with errors of every type.
        cause = str(error) or type(error).__name__
        if not isinstance(error, ValueError):
            cause = f"it is truncated or damaged ({cause})"
        raise ValueError(f"{path}: cannot read this {name} file: {cause}") from error
    return pages


def write_pages(path: PathLike, pages: list[Picture], *, overwrite: bool = False) -> None:
    name = _writable_format(Path(path))
    if len(pages) > 1 and not FORMATS[name].pages:
        raise ValueError(f"{path}: {name} cannot hold {len(pages)} pages; use TIFF")
    for page in pages:
        if page.bits not in FORMATS[name].bits:
            depths = " or ".join(map(str, sorted(FORMATS[name].bits)))
            raise ValueError(f"{path}: {name} is written with {depths} bits, not {page.bits}")
        if page.bits != FLOAT_BITS and page.pixels.max().isnan():
            raise ValueError(f"{path}: the image holds NaN, which only a float file can store")
    with atomic_path(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        codec(name).write(file, name, pages)


def find_images(paths: PathLike | Iterable[PathLike], *, recursive: bool = False) -> list[Path]:
    """The named files, and the images in the named folders in order of name, each once.

    In a folder, hidden files are passed over, and other files that are no images by content or by
    suffix are skipped with a warning. So a damaged image is listed, and fails when it is read.
    """
    found: dict[Path, Path] = {}
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.exists():
            raise FileNotFoundError(f"{path}: no such file or folder")
        for file in _folder_images(path, recursive) if path.is_dir() else [path]:
            found.setdefault(file.parent.resolve() / file.name, file)
    return list(found.values())


def _folder_images(folder: Path, recursive: bool) -> Iterator[Path]:
    strays = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir():
            if recursive and path.resolve() not in [above.resolve() for above in path.parents]:
                yield from _folder_images(path, recursive)
        elif format_by_suffix(path) or _has_image_content(path):
            yield path
        else:
            strays.append(path.name)
    if strays:
        more = f" and {len(strays) - 5} more" if len(strays) > 5 else ""
        names = ", ".join(strays[:5]) + more
        warnings.warn(f"{folder}: skipped what is not an image: {names}", stacklevel=3)


def _has_image_content(path: Path) -> bool:
    return path.is_file() and os.access(path, os.R_OK) and format_by_content(path) is not None


def _one_page(path: PathLike, page: int | None, max_pixels: int) -> Picture:
    pages = read_pages(path, max_pixels=max_pixels)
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


def _planes(image: Tensor | np.ndarray) -> Tensor:
    """An image as floating-point (C, H, W)."""
    if isinstance(image, np.ndarray):
        image = as_tensor(image, -1 if image.ndim == 3 and image.shape[-1] in (1, 3) else None)[0]
    if not isinstance(image, Tensor):
        raise TypeError(f"the image must be a tensor or an array, not {type(image).__name__}")
    planes = image[None] if image.ndim == 2 else image.squeeze(0) if image.ndim == 4 else image
    if planes.ndim != 3 or len(planes) not in (1, 3) or planes.numel() == 0:
        raise ValueError(
            f"the image must be (H, W) or (C, H, W) with C = 1 or 3, not {tuple(image.shape)}; "
            "if its channels are last, pass image.permute(2, 0, 1)"
        )
    if planes.dtype in (torch.uint8, torch.uint16):
        return planes.float() / torch.iinfo(planes.dtype).max
    if planes.dtype != torch.bool and not planes.is_floating_point():
        raise TypeError(f"the image must be float, uint8, uint16 or bool, not {planes.dtype}")
    return planes.float()
