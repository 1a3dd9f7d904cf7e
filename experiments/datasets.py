"""The fixed cases on which results are reported, and the images set aside for tuning.

`data` is a folder laid out as docs/data.md describes, and what is read from it is checked against
the manifest. With `data=None`, small images bundled with scikit-image stand in, so that every
script has a quick mode. Images are (C, H, W) in [0, 1].
"""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data as bundled
from torch import Tensor

from experiments import manifest
from rlrp_torch.simulation.crop import centre

TEST_GROUPS = ("classic", "kodak", "textures", "cartoons")
SUITE_SIZE = 256
QUICK_SIZE = 48
CARTOON_SHARE = 0.7
HELD_OUT_EVERY = 10


def load(data: Path | None, name: str, size: int | None = None, *, colour: bool = False) -> Tensor:
    """Read `data / name`, or the bundled image `name`; with `size`, only its central square.

    Pillow makes the 8-bit grey, and not `read_image`, because every reported figure depends on
    exactly that rounding.
    """
    if data is None:
        picture = Image.fromarray(getattr(bundled, name)())
        picture, size = picture.reduce(2), QUICK_SIZE
    else:
        picture = Image.open(manifest.checked_file(data, name))
    with picture:
        pixels = np.atleast_3d(np.asarray(picture.convert("RGB" if colour else "L"), np.float32))
    image = torch.from_numpy(pixels / 255).permute(2, 0, 1)
    return centre(image, size).contiguous()


def noisy(image: Tensor, scale: float = 0.1, seed: int = 0, *, clip: bool = True) -> Tensor:
    """Add Student-t(2) noise from NumPy's generator, whose stream is the same on every machine."""
    draw = np.random.default_rng(seed).standard_t(2, tuple(image.shape))
    observed = image + scale * torch.from_numpy(draw).to(image)
    return observed.clamp(0, 1) if clip else observed


def barbara(data: Path | None) -> Tensor:
    return load(data, "paper/barbara.png" if data else "camera")


def boy(data: Path | None) -> Tensor:
    return boy_pair(data)[0]


def boy_pair(data: Path | None) -> tuple[Tensor, Tensor]:
    """The paper's synthetic image, and its true cartoon."""
    cartoon, texture = ("paper/boy.tif", "paper/texture4.tif") if data else ("camera", "brick")
    return mix(load(data, cartoon), load(data, texture))


def restoration_images(data: Path | None, *, colour: bool = False) -> dict[str, Tensor]:
    """The restoration suite: 32 central crops, by name."""
    if data is None:
        return {name: load(None, name, colour=colour) for name in ("camera", "brick", "astronaut")}
    names = [name for group in TEST_GROUPS for name in listing(data, f"test/{group}")]
    return {
        Path(name).relative_to("test").with_suffix("").as_posix(): load(
            data, name, SUITE_SIZE, colour=colour
        )
        for name in names
    }


def split_pairs(data: Path | None) -> list[tuple[Tensor, Tensor]]:
    """Ten (image, true cartoon) pairs: each test texture over one of four cartoons in turn."""
    if data is None:
        cartoons, textures = ["camera"], ["brick", "grass"]
    else:
        cartoons = ["paper/boy.tif", *listing(data, "test/cartoons")]
        textures = listing(data, "test/textures")
    return [
        mix(
            load(data, cartoons[i % len(cartoons)], SUITE_SIZE),
            load(data, name, SUITE_SIZE),
        )
        for i, name in enumerate(textures)
    ]


def tuning_images(
    data: Path | None, count: int = 8, size: int = 128, *, colour: bool = False
) -> dict[str, Tensor]:
    """Central crops of held-out files, by name.

    Grey crops alternate between the two training folders, since only the colour one is rich in
    regular texture. There are at most ten of them, and five in colour.
    """
    if data is None:
        return {name: load(None, name, colour=colour) for name in ("coffee", "chelsea")[:count]}
    names = _held_out(data, "colour")[::-1]
    if not colour:
        names = [
            name for pair in zip(names, _held_out(data, "grey"), strict=False) for name in pair
        ]
    return {Path(name).stem: load(data, name, size, colour=colour) for name in names[:count]}


def _held_out(data: Path, group: str) -> list[str]:
    return listing(data, f"train/{group}")[HELD_OUT_EVERY - 1 :: HELD_OUT_EVERY]


def listing(data: Path, folder: str) -> list[str]:
    """A folder's files, in order. Their contents are checked too, so any reader may open them."""
    return manifest.checked_folder(data, folder)


def mix(cartoon: Tensor, texture: Tensor) -> tuple[Tensor, Tensor]:
    return CARTOON_SHARE * cartoon + (1 - CARTOON_SHARE) * texture, CARTOON_SHARE * cartoon
