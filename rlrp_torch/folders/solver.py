"""The method and the operators that the flags of `rlrp decompose` ask for."""

import argparse
import hashlib
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rlrp_torch import __version__
from rlrp_torch._support.messages import note
from rlrp_torch.core.result import Decomposition
from rlrp_torch.core.tiles import Tiled, can_be_told
from rlrp_torch.folders.blurs import blur_kernel
from rlrp_torch.folders.models import PRETRAINED, load_method
from rlrp_torch.folders.ranks import choose_device
from rlrp_torch.folders.report import file_digest
from rlrp_torch.operators import Blur, Compose, Identity, Mask, Operator
from rlrp_torch.solvers.automatic import Automatic

_CLASSICAL = ("texture", "loss", "prior", "colour", "clipped", "tau", "mu", "c", "tol", "max_iter")
_TILE = 1024
# Pixels. A network holds dozens of features for each.
_LARGEST_WHOLE = 2**22
_LARGEST_WHOLE_FOR_MODEL = 2**21
# Values in a batch. A processor slows down beyond its cache, and a GPU needs much to be busy.
_CPU_BATCH = 2**18
_GPU_BATCH = 2**22


@dataclass(frozen=True)
class Solved:
    """The parts of one page on the CPU, and its entry in the report."""

    cartoon: Tensor
    texture: Tensor
    restored: Tensor
    entry: dict[str, Any]


@contextmanager
def _memory_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # Only CUDA has a type of its own for this.
        if not re.search("out of memory|allocate memory|not enough memory", str(error)):
            raise
        raise MemoryError("out of memory; try a smaller --tile, such as 512") from error


class Solver:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.device = choose_device(arguments.device)
        self.batch_values = _CPU_BATCH if self.device.type == "cpu" else _GPU_BATCH
        self.method = _method(arguments).to(self.device).eval()
        self.tiled = Tiled(self.method, size=arguments.tile or _TILE)
        self.blur = None
        if arguments.blur is not None:
            kernel = blur_kernel(arguments.blur).to(self.device)
            self.blur = Blur(kernel, boundary=arguments.boundary or "reflect")
        if arguments.noise is not None and not 0 <= arguments.noise < math.inf:
            raise ValueError(f"--noise must be finite and not negative, not {arguments.noise}")
        if arguments.noise is not None and not can_be_told(self.method, "noise"):
            raise ValueError(f"--model {arguments.model} cannot be told the noise; omit --noise")

    @property
    def has_tolerance(self) -> bool:
        return isinstance(self.method, Automatic) and self.method.stopping.tol > 0

    def settings(self) -> dict[str, Any]:
        """The flags that the outputs depend on. Files count by their content."""
        names = (*_CLASSICAL, "noise", "boundary", "tile", "format", "model")
        settings = {"release": __version__, **_given(self.arguments, names)}
        settings |= {name: True for name in ("float", "gap") if getattr(self.arguments, name)}
        if self.arguments.model not in (None, PRETRAINED):
            settings["model"] = file_digest(Path(self.arguments.model))
        if self.blur is not None:
            settings["blur"] = tensor_digest(self.blur.kernel)
        return {name: "inf" if value == math.inf else value for name, value in settings.items()}

    @_memory_errors()
    def solve(
        self, images: list[Tensor], masks: list[Tensor], progress: Callable[[float], object]
    ) -> list[Solved]:
        """Solve images of one shape, with a mask each or none. `progress` is told of each tile."""
        batch = (images[0][None] if len(images) == 1 else torch.stack(images)).to(self.device)
        options = _given(self.arguments, ("noise",))
        tiled = self._needs_tiles(*batch.shape[-2:])
        with torch.no_grad():
            if tiled:
                parts = self.tiled(batch, self._operator(masks), progress=progress, **options)
            else:
                parts = self.method(batch, self._operator(masks), **options)
            gap = parts.gap if self.arguments.gap else None
        parts = parts.map(Tensor.cpu)
        tile = self.tiled.size if tiled else None
        return [
            Solved(*split, {**_entry(parts, gap, index), "tile": tile})
            for index, split in enumerate(
                zip(parts.cartoon, parts.texture, parts.restored, strict=True)
            )
        ]

    def _needs_tiles(self, height: int, width: int) -> bool:
        if self.arguments.tile is not None:
            return 0 < self.arguments.tile < max(height, width)
        return height * width > (
            _LARGEST_WHOLE_FOR_MODEL if self.arguments.model else _LARGEST_WHOLE
        )

    def _operator(self, masks: list[Tensor]) -> Operator:
        if not masks:
            return self.blur or Identity()
        mask = Mask(torch.stack(masks).to(self.device))
        return mask if self.blur is None else Compose(self.blur, mask)


def tensor_digest(tensor: Tensor) -> str:
    digest = hashlib.sha256(str(tuple(tensor.shape)).encode())
    digest.update(tensor.cpu().contiguous().numpy().data)
    return digest.hexdigest()


def _method(arguments: argparse.Namespace) -> nn.Module:
    if arguments.model is None:
        method = Automatic(**_given(arguments, (*_CLASSICAL, "boundary")))
        if arguments.gap and not method.terms.convex:
            note("warning: this loss or prior is not convex, so the report has no gap")
        return method
    if misplaced := [*_given(arguments, _CLASSICAL), *(["gap"] if arguments.gap else [])]:
        flag = misplaced[0].replace("_", "-")
        raise ValueError(f"--{flag} belongs to the classical solver, and cannot go with --model")
    return load_method(arguments.model, arguments.trust)


def _given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _entry(parts: Decomposition, gap: Tensor | None, index: int) -> dict[str, Any]:
    def number(values: Tensor | None) -> float | None:
        value = math.nan if values is None else float(values.flatten()[index])
        return float(f"{value:.7g}") if math.isfinite(value) else None  # JSON has no infinity.

    weights = parts.weights and {name: number(each) for name, each in vars(parts.weights).items()}
    return {
        "shape": list(parts.cartoon.shape[1:]),
        "noise": number(parts.noise),
        "weights": weights,
        "iterations": int(parts.iterations[index]),
        "converged": bool(parts.converged[index]),
        "gap": number(gap),
    }
