"""Results that wait for the last page of their stack, on disk once they are large."""

import tempfile
from collections.abc import Hashable
from contextlib import ExitStack
from pathlib import Path

import torch
from torch import Tensor

from rlrp_torch._support.atomic import errors_name

_MEMORY_BYTES = 2**24


class Spool:
    """Its file has no name, so nothing is left of it however the process ends.

    It lies beside `output`, which errors name: the system's temporary folder is often memory too.
    """

    def __init__(self, output: Path, *, pages: int) -> None:
        self.output, self.single = output, pages == 1
        self._held: dict[Hashable, Tensor] = {}
        self._places: dict[Hashable, tuple[int, torch.Size, torch.dtype]] = {}
        self._file: tempfile.SpooledTemporaryFile[bytes] | None = None

    def __setitem__(self, key: Hashable, image: Tensor) -> None:
        if self.single:
            self._held[key] = image
            return
        if self._file is None:
            folder = self.output.parent
            folder.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, dir=str(folder))  # noqa: SIM115
        with errors_name(self.output), ExitStack() as on_failure:
            on_failure.callback(self.close)
            self._places[key] = self._file.seek(0, 2), image.shape, image.dtype
            self._file.write(image.contiguous().numpy().data)
            self._file.flush()
            on_failure.pop_all()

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
