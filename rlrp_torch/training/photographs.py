"""The user's images: found, set aside for validation, and cropped."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms import v2

from rlrp_torch.files.images import find_images, read_image, read_pages
from rlrp_torch.simulation.samples import SAMPLES, sample_path
from rlrp_torch.training.library import Library, expanded

HELD_OUT_EVERY = 10


def located(source: str) -> Path:
    """The file or folder, or else the bundled photograph, of this name."""
    path = Path(source).expanduser()
    if path.exists():
        return path
    if source in SAMPLES:
        return sample_path(source)
    raise FileNotFoundError(f"{source} does not exist")


def listed(source: str) -> list[Path]:
    """The image files of a folder and its subfolders, or the one file named."""
    files = find_images(located(source), recursive=True)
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


class Photographs(Library):
    """Random square crops of the files that can be read and are large enough."""

    def __init__(self, files: Mapping[Path, float], side: int) -> None:
        self._side = side
        super().__init__(files)

    def read(self, file: Path) -> Tensor:
        return read_image(file)

    def worth(self, image: Tensor) -> float:
        bands, height, width = image.shape[-3:]
        if bands not in (1, 3):
            raise ValueError(f"it has {bands} bands, where grey or RGB is needed")
        if min(height, width) < self._side:
            raise ValueError(f"{height} × {width} pixels is smaller than the crop of {self._side}")
        return 1.0

    def crop(self, channels: int) -> Tensor:
        """A float32 crop, drawn from the global generator."""
        image = self.stored(channels)
        top, left = (int(torch.randint(side - self._side + 1, ())) for side in image.shape[-2:])
        crop = expanded(image[..., top : top + self._side, left : left + self._side])
        if crop.shape[-3] > channels:
            crop = v2.functional.rgb_to_grayscale(crop)
        return crop.expand(*crop.shape[:-3], channels, -1, -1)


class Frames(Photographs):
    """Crops of any page of each file, since a microscope's stack is many images."""

    def read(self, file: Path) -> Tensor:
        pages = [page.pixels for page in read_pages(file)]
        return torch.stack([page for page in pages if page.shape == pages[0].shape])

    def stored(self, channels: int = 1) -> Tensor:
        pages = super().stored(channels)
        return pages[int(torch.randint(len(pages), ()))]
