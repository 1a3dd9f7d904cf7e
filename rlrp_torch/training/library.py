"""The user's files: checked once, and kept in memory as far as they fit."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from rlrp_torch.files.partners import MismatchError
from rlrp_torch.files.picture import Picture
from rlrp_torch.files.reading import Reading

_MOST_NAMED = 10
_MEMORY_BYTES = 2**30


class Stored(NamedTuple):
    """One page, in NumPy: a worker that is not forked would need an open file for each tensor."""

    pixels: np.ndarray  # (..., C, H, W), perhaps as integers
    corners: np.ndarray | None = None  # The top and left of its crops, if not all will do.


class Library:
    """Draws among the pages that can be used. A subclass says what to make of one.

    `files` maps each to the weight of its pages in the draw. What cannot be used is listed in
    `rejected`, and the first few are named in warnings before training starts.
    """

    def __init__(self, files: Mapping[Path, float], reading: Reading | None = None) -> None:
        self.reading = reading or Reading()
        self.rejected: list[str] = []
        self._kept: dict[tuple[Path, int], Stored] = {}
        self._room = _MEMORY_BYTES
        self._weights: dict[tuple[Path, int], float] = {}
        self._coloured: list[tuple[Path, int]] = []
        for file, weight in files.items():
            self._add(file, weight)
        self.files = list(dict.fromkeys(file for file, _ in self._weights))
        self.in_colour = list(dict.fromkeys(file for file, _ in self._coloured))
        for reason in self.rejected[:_MOST_NAMED]:
            rank_zero_warn(f"skipped {reason}")
        if len(self.rejected) > _MOST_NAMED:
            rank_zero_warn(f"skipped {len(self.rejected) - _MOST_NAMED} more of {len(files)} files")
        pages = list(self._weights)
        self._choices = {
            channels: (group, torch.tensor([self._weights[page] for page in group]))
            for channels, group in ((1, pages), (3, self._coloured or pages))
        }

    def versions(self, file: Path) -> list[Path]:
        """The files that are read together: this one, and any partners."""
        return [file]

    def prepare(self, file: Path, pages: Sequence[Picture]) -> Stored:
        """From one page of each version. Raises ValueError if it is of no use."""
        raise NotImplementedError

    def worth(self, image: Tensor) -> float:
        """A factor on a prepared page's weight. Raises ValueError if it is of no use."""
        return 1.0

    def stored(self, channels: int = 1) -> Stored:
        """A page, drawn from the global generator as torchvision's transforms are.

        With three `channels` it is in colour, if any is.
        """
        pages, weights = self._choices[channels]
        file, index = pages[int(torch.multinomial(weights, 1))]
        if (file, index) in self._kept:
            return self._kept[file, index]
        return self.prepare(
            file, [each[index] for each in self.reading.clean(*self.versions(file))]
        )

    def _add(self, file: Path, weight: float) -> None:
        try:
            versions = self.reading.clean(*self.versions(file))
        except (ValueError, OSError) as error:
            return self._reject(file, error)
        for index, pages in enumerate(zip(*versions, strict=True)):
            try:
                page = self.prepare(file, pages)
                self._weights[file, index] = weight * self.worth(expanded(page.pixels))
            except ValueError as error:
                self._reject(file if len(versions[0]) == 1 else f"{file}, page {index + 1}", error)
                continue
            if page.pixels.shape[-3] == 3:
                self._coloured.append((file, index))
            pixels = _compact(page.pixels)
            if pixels.nbytes <= self._room:
                self._kept[file, index] = page._replace(pixels=pixels)
                self._room -= pixels.nbytes
        return None

    def _reject(self, name: object, error: Exception) -> None:
        if isinstance(error, MismatchError):
            raise error
        self.rejected.append(str(error) if str(name) in str(error) else f"{name}: {error}")


def expanded(stored: np.ndarray) -> Tensor:
    """Stored pixels, or a part of them, as float32."""
    pixels = torch.from_numpy(stored)
    return pixels if pixels.is_floating_point() else pixels.float() / np.iinfo(stored.dtype).max


def _compact(pixels: np.ndarray) -> np.ndarray:
    """The pixels in less memory, if that loses nothing."""
    for kind in (np.uint8, np.uint16):
        levels = np.rint(pixels.clip(0, 1) * np.iinfo(kind).max).astype(kind)
        if np.array_equal(expanded(levels), pixels):
            return levels
    return pixels
