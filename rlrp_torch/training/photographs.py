"""The user's clean images: found, checked once, and kept in memory as far as they fit."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor
from torchvision.transforms import v2

from rlrp_torch.files.images import find_images, read_image

HELD_OUT_EVERY = 10
_MOST_NAMED = 10
_MEMORY_BYTES = 2**30


def listed(source: str) -> list[Path]:
    """The image files of a folder and its subfolders, or the one file named."""
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{source} does not exist")
    files = find_images(path, recursive=True)
    if not files:
        raise ValueError(f"{source} holds no images")
    return files


def set_aside(files: Iterable[Path]) -> list[Path]:
    """The files to validate on: each folder's every tenth, or else the very last."""
    files = list(files)
    folders: dict[Path, list[Path]] = {}
    for file in files:
        folders.setdefault(file.parent, []).append(file)
    tenths = slice(HELD_OUT_EVERY - 1, None, HELD_OUT_EVERY)
    held_out = [file for group in folders.values() for file in group[tenths]]
    return held_out or files[1:][-1:]


class Photographs:
    """Random square crops of the files that can be read and are large enough.

    `files` maps each to its weight in the draw. Files that cannot be used are listed in
    `rejected`, and the first few are named in warnings before training starts.
    """

    def __init__(self, files: Mapping[Path, float], side: int) -> None:
        self.files: list[Path] = []
        self.in_colour: list[Path] = []
        self.rejected: list[str] = []
        self._side = side
        self._kept: dict[Path, Tensor] = {}
        room = _MEMORY_BYTES
        for file in files:
            try:
                image = _checked(file, side)
            except (ValueError, OSError) as error:
                self.rejected.append(str(error) if file.name in str(error) else f"{file}: {error}")
                continue
            self.files.append(file)
            if len(image) == 3:
                self.in_colour.append(file)
            image = _compact(image)
            if image.nbytes <= room:
                self._kept[file] = image
                room -= image.nbytes
        for reason in self.rejected[:_MOST_NAMED]:
            rank_zero_warn(f"skipped {reason}")
        if len(self.rejected) > _MOST_NAMED:
            rank_zero_warn(f"skipped {len(self.rejected) - _MOST_NAMED} more of {len(files)} files")
        self._choices = {
            channels: (group, torch.tensor([files[file] for file in group]))
            for channels, group in ((1, self.files), (3, self.in_colour or self.files))
        }

    def crop(self, channels: int) -> Tensor:
        """A float32 crop, drawn from the global generator as torchvision's transforms are."""
        files, weights = self._choices[channels]
        file = files[int(torch.multinomial(weights, 1))]
        image = self._kept[file] if file in self._kept else read_image(file)
        top, left = (int(torch.randint(side - self._side + 1, ())) for side in image.shape[-2:])
        crop = image[:, top : top + self._side, left : left + self._side]
        crop = crop / 255 if crop.dtype == torch.uint8 else crop
        if len(crop) > channels:
            crop = v2.functional.rgb_to_grayscale(crop)
        return crop.expand(channels, -1, -1)


def _checked(file: Path, side: int) -> Tensor:
    image = read_image(file)
    height, width = image.shape[-2:]
    if min(height, width) < side:
        raise ValueError(f"{file}: {height} × {width} pixels is smaller than the crop of {side}")
    if not image.sum().isfinite():
        raise ValueError(f"{file}: it holds NaN or infinite values")
    return image


def _compact(image: Tensor) -> Tensor:
    """The image in a quarter of the memory, if that loses nothing."""
    levels = (image * 255).round_().clamp_(0, 255)
    return levels.to(torch.uint8) if (levels / 255).sub_(image).abs_().max() < 1e-6 else image
