"""The user's files: checked once, and kept in memory as far as they fit."""

from collections.abc import Mapping
from pathlib import Path

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from rlrp_torch.files.partners import MismatchError

_MOST_NAMED = 10
_MEMORY_BYTES = 2**30


class Library:
    """Draws among the files that can be used. A subclass says how to read one.

    `files` maps each to its weight in the draw. Files that cannot be used are listed in
    `rejected`, and the first few are named in warnings before training starts.
    """

    def __init__(self, files: Mapping[Path, float]) -> None:
        self.files: list[Path] = []
        self.in_colour: list[Path] = []
        self.rejected: list[str] = []
        self._kept: dict[Path, Tensor] = {}
        room, weights = _MEMORY_BYTES, {}
        for file, weight in files.items():
            try:
                image = self.read(file)
                if not image.sum().isfinite():
                    raise ValueError("it holds NaN or infinite values")
                weights[file] = weight * self.worth(image)
            except MismatchError:
                raise
            except (ValueError, OSError) as error:
                self.rejected.append(str(error) if file.name in str(error) else f"{file}: {error}")
                continue
            self.files.append(file)
            if image.shape[-3] >= 3:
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
            channels: (group, torch.tensor([weights[file] for file in group]))
            for channels, group in ((1, self.files), (3, self.in_colour or self.files))
        }

    def read(self, file: Path) -> Tensor:
        """Float32 (..., C, H, W)."""
        raise NotImplementedError

    def worth(self, image: Tensor) -> float:
        """A factor on the image's weight. Raises ValueError if it is of no use."""
        return 1.0

    def stored(self, channels: int = 1) -> Tensor:
        """A file's image, drawn from the global generator as torchvision's transforms are.

        It may be uint8. With three `channels` it is in colour, if any file is.
        """
        files, weights = self._choices[channels]
        file = files[int(torch.multinomial(weights, 1))]
        return self._kept[file] if file in self._kept else self.read(file)


def expanded(stored: Tensor) -> Tensor:
    """A stored image, or a part of one, as float32."""
    return stored / 255 if stored.dtype == torch.uint8 else stored


def _compact(image: Tensor) -> Tensor:
    """The image in a quarter of the memory, if that loses nothing."""
    levels = (image * 255).round_().clamp_(0, 255)
    return levels.to(torch.uint8) if (levels / 255).sub_(image).abs_().max() < 1e-6 else image
