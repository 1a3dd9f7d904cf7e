"""The formats whose headers Pillow reads. It also decodes them, unless it would lose depth."""

import importlib
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageSequence

from rlrp_torch.files.picture import Limits, Pages, Picture, Samples, on_demand

_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20  # In the third byte of AVIF's codec configuration.
_WRITE_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "BMP": {},
}


def read(path: Path, name: str, limits: Limits) -> Pages:
    with open_header(path, name, limits) as image:
        if name == "PPM" and _netpbm_white(image) > 255:
            return [_deep_netpbm(path, image)]
        return _avif(path, image) if name == "AVIF" else frames(image)


def write(file: BinaryIO, name: str, pages: Pages) -> None:
    (page,) = pages
    if page.alpha is not None and name != "WEBP":
        raise ValueError(f"{name} cannot hold transparency; use PNG or TIFF")
    # Given a real file, Pillow writes to its descriptor and can miss a short write on a full disk.
    content = io.BytesIO()
    image = Image.fromarray(page.samples())
    options = _WRITE_OPTIONS[name] | ({"dpi": page.dpi} if page.dpi else {})
    image.save(content, name, icc_profile=page.profile, **options)
    file.write(content.getbuffer())


@contextmanager
def open_header(path: Path | BinaryIO, name: str, limits: Limits) -> Iterator[ImageFile.ImageFile]:
    """Like `Image.open`, with our pixel limit: Pillow's is global, and below what cameras make."""
    importlib.import_module(f"PIL.{'WebP' if name == 'WEBP' else name.title()}ImagePlugin")
    factory: Any = Image.OPEN[name][0]
    try:
        image = factory(path)
    except SyntaxError as error:
        if depth := re.search(r"cannot handle (\d+)-bit", str(error)):
            raise ValueError(f"it has {depth[1]} bits, not 8; make a TIFF with GDAL") from error
        raise
    with image:
        colours = 3 if len(image.getbands()) > 2 else 1
        limits.check(image.width * image.height, colours, frame_count(image))
        yield image


def frame_count(image: Image.Image) -> int:
    # A camera's JPEG is often an MPO, whose further frames are previews and depth maps.
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def frames(image: Image.Image, **more: Any) -> Pages:
    """`more` is what to carry besides that which Pillow has read."""
    palette = image.mode in ("P", "PA")
    details = carried(image) | more
    # An animated PNG may begin with a stand-in for viewers that play no animations.
    first = int(bool(image.info.get("default_image")))
    sequence = ImageSequence.Iterator(image)
    stack = [_samples(sequence[index]) for index in range(first, frame_count(image))]
    if image.mode == "CMYK":
        stack = [cmyk_to_rgb(inks, 255, details["profile"]) for inks in stack]
        details["profile"] = None
    elif palette and not details["profile"]:
        stack = collapse_grey(stack)
    return on_demand(len(stack), lambda index: Picture.from_samples(stack[index], **details))


def carried(image: Image.Image) -> dict[str, Any]:
    # Not image.getexif(), which decodes a whole PNG to look behind its pixels; browsers do not.
    try:
        orientation = Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)
    except SyntaxError:  # Viewers show a picture whose EXIF block is damaged.
        orientation = 1
    return {
        "orientation": orientation,
        "profile": image.info.get("icc_profile") or None,
        "dpi": valid_dpi(*image.info.get("dpi", (0, 0))),
    }


def valid_dpi(across: float, down: float) -> tuple[float, float] | None:
    """None for a resolution that is unset, or beyond what PNG can record."""
    return (float(across), float(down)) if 0 < across < 1e8 and 0 < down < 1e8 else None


def collapse_grey(stack: list[Samples]) -> list[Samples]:
    """Give one channel to pictures whose palette colours are all grey."""
    if all((samples[..., 1:3] == samples[..., :1]).all() for samples in stack):
        return [samples[..., 2:] for samples in stack]
    return stack


def cmyk_to_rgb(inks: Samples, white: float, profile: bytes | None) -> Samples:
    """Convert to sRGB through the profile, which Pillow does in 8 bits, or else by subtraction."""
    if not profile:
        paper = white - inks.astype(np.float32)
        rgb = paper[..., :3] * paper[..., 3:] / white
    else:
        from PIL import ImageCms

        coarse = np.rint(inks * np.float32(255 / white)).astype(np.uint8)
        image = Image.frombytes("CMYK", (inks.shape[1], inks.shape[0]), coarse.tobytes())
        srgb = ImageCms.createProfile("sRGB")
        shown = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
        rgb = np.asarray(shown) * np.float32(white / 255)
    return np.asarray(rgb if inks.dtype.kind == "f" else np.rint(rgb), inks.dtype)


def _samples(frame: Image.Image) -> Samples:
    mode = frame.mode
    if mode != "CMYK":
        mode = "L" if mode in ("1", "L", "LA") else "RGB"
        mode += "A" if frame.has_transparency_data else ""
    return np.asarray(frame if frame.mode == mode else frame.convert(mode))


def _avif(path: Path, image: Image.Image) -> Pages:
    content, details = path.read_bytes(), carried(image)
    if (flags := content[content.index(b"av1C") + 6]) & _HIGH_DEPTH:
        details["white"] = 4095 if flags & _TWELVE_BITS else 1023
    stack = imagecodecs.avif_decode(content).reshape(frame_count(image), *image.size[::-1], -1)
    return on_demand(len(stack), lambda index: Picture.from_samples(stack[index], **details))


def _netpbm_white(image: ImageFile.ImageFile) -> int:
    arguments = image.tile[0].args
    if isinstance(arguments, tuple) and image.tile[0].codec_name != "raw":
        return int(arguments[-1])
    return 65535 if image.mode == "I" else 255


def _deep_netpbm(path: Path, image: ImageFile.ImageFile) -> Picture:
    tile = image.tile[0]
    shape = (image.height, image.width, len(image.getbands()))
    body = path.read_bytes()[tile.offset :]
    if tile.codec_name == "ppm_plain":
        samples = np.array(body.split(), np.uint16)
    else:
        samples = np.frombuffer(body, ">u2", np.prod(shape))
    return Picture.from_samples(samples.reshape(shape), white=_netpbm_white(image))
