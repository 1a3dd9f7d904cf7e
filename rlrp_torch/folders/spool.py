"""Results that wait for the last page of their stack, on disk once they are large."""

import tempfile
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

import numpy as np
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
        self._held: dict[Hashable, Tensor | int] = {}  # Each image, or its place in the file.
        output.parent.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, dir=str(output.parent))  # noqa: SIM115

    def __setitem__(self, key: Hashable, image: Tensor) -> None:
        self._held[key] = image if self.single else self._file.seek(0, 2)
        if not self.single:
            with errors_name(self.output):
                np.save(self._file, image.contiguous().numpy())
                self._file.flush()

    def __getitem__(self, key: Hashable) -> Tensor:
        if isinstance(held := self._held[key], Tensor):
            return held
        self._file.seek(held)
        return torch.from_numpy(np.load(self._file))

    def close(self) -> None:
        self._held.clear()
        with suppress(OSError):  # A write that failed would fail again.
            self._file.close()
