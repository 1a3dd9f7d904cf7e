"""Results that wait for the last page of their stack, on disk once they are large."""

import tempfile
from collections.abc import Hashable
from pathlib import Path

import torch
from torch import Tensor

_MEMORY_BYTES = 2**24


class Spool:
    """Its file has no name, so nothing is left of it however the process ends.

    `folder` should be where the outputs go: the system's temporary folder is often memory too.
    """

    def __init__(self, folder: Path, *, pages: int) -> None:
        self.folder, self.single = folder, pages == 1
        self._held: dict[Hashable, Tensor] = {}
        self._places: dict[Hashable, tuple[int, torch.Size, torch.dtype]] = {}
        self._file: tempfile.SpooledTemporaryFile[bytes] | None = None

    def __setitem__(self, key: Hashable, image: Tensor) -> None:
        if self.single:
            self._held[key] = image
            return
        if self._file is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, dir=str(self.folder))  # noqa: SIM115
        self._places[key] = self._file.seek(0, 2), image.shape, image.dtype
        self._file.write(image.contiguous().numpy().data)

    def __getitem__(self, key: Hashable) -> Tensor:
        if self._file is None:
            return self._held[key]
        offset, shape, dtype = self._places[key]
        image = torch.empty(shape, dtype=dtype)
        self._file.seek(offset)
        self._file.readinto(image.numpy().data)
        return image

    def close(self) -> None:
        self._held.clear()
        if self._file is not None:
            self._file.close()
