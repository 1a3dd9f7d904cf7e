"""The user's images: found, set aside for validation, and cropped."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms import v2

from rlrp_torch.files.formats import split_variable
from rlrp_torch.files.images import find_images
from rlrp_torch.files.partners import check_fit
from rlrp_torch.files.picture import Picture
from rlrp_torch.files.reading import Reading
from rlrp_torch.simulation.samples import SAMPLES, sample_path
from rlrp_torch.training.library import Library, Stored, expanded

HELD_OUT_EVERY = 10
_MOST_FILLED = 0.02  # The share of a crop that may be missing, such as dead pixels.
_CORNERS_A_SIDE = 8


def located(source: str) -> Path:
    """The file or folder, or else the bundled photograph, of this name."""
    path = Path(source).expanduser()
    if split_variable(path)[0].exists():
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
    """Random square crops of the pages that can be read and are large enough.

    Crops keep clear of missing pixels. Of bands that are no colours, each is a grey image.
    """

    def __init__(
        self, files: Mapping[Path, float], side: int, reading: Reading | None = None
    ) -> None:
        self._side = side
        super().__init__(files, reading)

    def prepare(self, file: Path, pages: Sequence[Picture]) -> Stored:
        for partner, page in zip(self.versions(file), pages, strict=True):
            check_fit(file, pages[0].pixels, partner, page.pixels)
        height, width = pages[0].pixels.shape[1:]
        if min(height, width) < self._side:
            raise ValueError(f"{height} × {width} pixels is smaller than the crop of {self._side}")
        images = torch.stack([page.filled for page in pages]).squeeze(0)
        masks = [known.all(0) for page in pages if (known := page.known) is not None]
        corners = self._corners(torch.stack(masks).all(0)).numpy() if masks else None
        return Stored(images.numpy(), corners)

    def _corners(self, known: Tensor) -> Tensor:
        step = max(self._side // _CORNERS_A_SIDE, 1)
        missing = F.avg_pool2d((~known)[None].float(), self._side, step)[0]
        corners = step * (missing <= _MOST_FILLED).nonzero()
        if not len(corners):
            raise ValueError(
                f"every crop of {self._side} lacks over {_MOST_FILLED:.0%} of its pixels"
            )
        return corners

    def crop(self, channels: int) -> Tensor:
        """A float32 crop, drawn from the global generator."""
        image, corners = self.stored(channels)
        if corners is None:
            top, left = (_below(side - self._side + 1) for side in image.shape[-2:])
        else:
            top, left = corners[_below(len(corners))]
        crop = expanded(image[..., top : top + self._side, left : left + self._side])
        if (bands := crop.shape[-3]) not in (1, 3):
            crop = crop.narrow(-3, _below(bands), 1)
        if crop.shape[-3] > channels:
            crop = v2.functional.rgb_to_grayscale(crop)
        return crop.expand(*crop.shape[:-3], channels, -1, -1)

    def draw(self) -> Tensor:
        """A whole page, in grey or RGB."""
        page = expanded(self.stored(3).pixels)
        return page if len(page) in (1, 3) else page[_below(len(page))][None]


def _below(count: int) -> int:
    return int(torch.randint(count, ()))
