"""The method and the operators that a folder run's settings ask for."""

import math
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rlrp_torch import __version__
from rlrp_torch._support.devices import choose_device
from rlrp_torch._support.messages import note
from rlrp_torch._support.threads import worker_count
from rlrp_torch.arrays import masked, split_around_holes
from rlrp_torch.auto.automatic import Automatic
from rlrp_torch.files.kernels import blur_kernel, volume_kernel
from rlrp_torch.files.reading import Reading
from rlrp_torch.folders.report import file_digest, tensor_digest
from rlrp_torch.folders.settings import CALL_OPTIONS, SOLVER_OPTIONS, DecomposeSettings
from rlrp_torch.operators import Blur
from rlrp_torch.operators.differences import Spacing
from rlrp_torch.operators.mistakes import check_kernel
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.unrolled.pretrained import PRETRAINED, load_method
from rlrp_torch.wrappers.stack import LONGEST_RUN, Stack, runs_of
from rlrp_torch.wrappers.tiles import Tiled, can_be_told

Progress = Callable[[float], object]  # It is told each share of the work that is done.

_TILE = 1024
# Pixels. A network holds dozens of features for each.
_LARGEST_WHOLE = 2**22
_LARGEST_WHOLE_FOR_MODEL = 2**21
_LARGEST_VOLUME = 2**24
# Values in a batch. A processor slows down beyond its cache, and a GPU needs much to be busy.
_CPU_BATCH = 2**18
_GPU_BATCH = 2**22
# Values in a page, up to which there is memory for several solves at once.
_SMALL, _SMALL_FOR_MODEL = 2**22, 2**20
# The values in a run of pages that are solved together, and the pages that it may have anyway.
_RUN_VALUES, _SHORTEST_RUN = 2**26, 8
_GPU = threading.Lock()  # Threads read and write side by side, but its memory holds one batch.


class Solved(NamedTuple):
    """The parts of one page on the CPU, and its entry in the report."""

    images: dict[str, Tensor]
    entry: dict[str, Any]


@contextmanager
def _memory_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # Only CUDA has a type of its own for this.
        if not re.search("out of memory|allocate memory|not enough memory", str(error)):
            raise
        raise MemoryError("out of memory; try a smaller --tile, such as 512") from error


class FolderSolver:
    def __init__(self, asked: DecomposeSettings) -> None:
        self.asked = asked
        self.device = choose_device(asked.device)
        self.method = _method(asked).to(self.device).eval()
        self.has_tolerance = isinstance(self.method, Automatic) and self.method.stopping.tol > 0
        self.ranges = _ranges(asked)
        self.blur = None
        if asked.blur is not None:
            kernel = (volume_kernel if asked.volume else blur_kernel)(asked.blur).to(self.device)
            check_kernel(kernel, f"the kernel {asked.blur}")
            self.blur = Blur(kernel, boundary=asked.boundary or "auto")
        self.recorded = _recorded(asked, self.blur)
        for name in asked.given(*CALL_OPTIONS):
            if not can_be_told(self.method, name):
                raise ValueError(f"--model {asked.model} cannot be told the {name}; omit --{name}")

    def __reduce__(self) -> tuple[Any, ...]:
        return FolderSolver, (self.asked,)  # A worker loads the model, and onto its own device.

    def is_small(self, values: int) -> bool:
        limit = _SMALL_FOR_MODEL if self.asked.model else _SMALL
        return values <= limit and not self.asked.joins_pages

    def runs(self, pages: int, shape: torch.Size) -> list[slice]:
        """The pages that are solved at once. Large ones go in shorter runs, to save memory."""
        if self.asked.joins_pages:
            fitting = max(_RUN_VALUES // shape.numel(), _SHORTEST_RUN)
            return runs_of(pages, min(fitting, max(LONGEST_RUN // shape[0], 1)))
        step = (_CPU_BATCH if self.device.type == "cpu" else _GPU_BATCH) // shape.numel() or 1
        return [slice(start, start + step) for start in range(0, pages, step)]

    @_memory_errors()
    @torch.no_grad()
    def solve(
        self,
        images: Sequence[Tensor],
        masks: Sequence[Tensor | None],
        progress: Progress,
        spacing: Spacing = None,
    ) -> list[Solved]:
        """Solve images of one shape, each with a mask or none. `progress` is told of each tile."""
        asked, pages = self.asked, images[0][None] if len(images) == 1 else torch.stack([*images])
        # With the prior of planes, each colour has its own background. In a file of one page, the
        # bands are the planes, or a volume's slices.
        axis = int(asked.joins_pages and not asked.stack and len(pages) > 1)

        def as_batch(planes: Tensor) -> Tensor:
            planes = planes.expand_as(pages) if asked.joins_pages else planes
            planes = planes.flatten(0, 1)[None] if asked.stack else planes.transpose(0, axis)
            planes = planes[None] if asked.volume else planes
            return planes.to(self.device)

        with nullcontext() if self.device.type == "cpu" else _GPU:
            known = _joined(masks)
            batch, known = as_batch(pages), None if known is None else as_batch(known)
            tile, options = self._tile_for(*batch.shape[1:]), asked.given(*CALL_OPTIONS)
            method: Any = Stack(self.method, tile=0) if asked.stack else self.method
            if spacing and asked.model is None:
                method = _method(asked, spacing)
            elif spacing and can_be_told(method, "spacing"):
                options["spacing"] = spacing
            if tile is not None:
                small = self.is_small(batch[..., :tile, :tile].numel())
                at_once = worker_count(self.device) if small else 1
                method = partial(Tiled(method, size=tile), progress=progress, side_by_side=at_once)
            if asked.mask is None:
                parts = split_around_holes(method, batch, self.blur, known, **options)
            else:
                parts = method(batch, masked(self.blur, known), **options)
            gap = parts.gap if asked.gap else None
            found = {name: self._image(name, parts).cpu() for name in asked.parts}
        if tile is None:
            progress(1)
        found = {name: x[0] if asked.volume else x for name, x in found.items()}
        found = {name: x.transpose(0, axis).reshape(pages.shape) for name, x in found.items()}
        solved = []
        for index, page in enumerate(pages):
            rows = slice(None) if asked.joins_pages else slice(index, index + 1)
            entry = {"shape": list(page.shape), **_entry(parts, gap, rows), "tile": tile}
            entry |= {"spacing": list(spacing or (1.0,) * 3)} if asked.volume else {}
            solved.append(Solved({name: part[index] for name, part in found.items()}, entry))
        return solved

    def _image(self, name: str, parts: Decomposition) -> Tensor:
        if name != "destriped":
            return getattr(parts, name)
        # That is the observation less its stripes, with the cartoon in its holes.
        seen = parts.cartoon if self.blur is None else self.blur.A(parts.cartoon)
        assert parts.residual is not None
        return seen + parts.residual

    def _tile_for(self, bands: int, *sides: int) -> int | None:
        """With more bands than colour has, tiles shrink so as to need no more memory."""
        if self.asked.tile is not None:
            return self.asked.tile if 0 < self.asked.tile < max(sides) else None
        if self.asked.stack:
            return Stack(self.method).tile_for(bands, *sides)
        if self.asked.volume:
            fits = bands * math.prod(sides) <= _LARGEST_VOLUME
            return None if fits else int((_LARGEST_VOLUME / bands) ** (1 / 3))
        load = max(bands / 3, 1)
        largest = _LARGEST_WHOLE_FOR_MODEL if self.asked.model else _LARGEST_WHOLE
        if math.prod(sides) * load <= largest:
            return None
        return max(int(_TILE / math.sqrt(load)), _TILE // 8)


def _recorded(asked: DecomposeSettings, blur: Blur | None) -> dict[str, Any]:
    """What the outputs depend on, for the report. Files count by their content."""
    names = (*SOLVER_OPTIONS, *CALL_OPTIONS, "boundary", "tile", "format", "model")
    settings = {"release": __version__, **asked.given(*names)}
    settings |= {
        name: True for name in ("float", "gap", "fill", "stack", "volume") if getattr(asked, name)
    }
    for name, numbers in asked.given("spacing", "bounds").items():
        settings[name] = " ".join(f"{number:.7g}" for number in numbers)
    if asked.model is not None and asked.model != PRETRAINED:
        settings["model"] = file_digest(Path(asked.model))
    if asked.white is not None:
        settings["white"] = float(asked.white)
    if asked.nodata is not None:
        settings["nodata"] = str(float(asked.nodata))  # JSON has no NaN.
    if blur is not None:
        settings["blur"] = tensor_digest(blur.kernel)
    return {name: "inf" if value == math.inf else value for name, value in settings.items()}


def _joined(masks: Sequence[Tensor | None]) -> Tensor | None:
    """One mask for the batch, in which a page that has none is known throughout."""
    if all(mask is None for mask in masks):
        return None
    whole = torch.tensor(True)
    return torch.stack(torch.broadcast_tensors(*(whole if m is None else m for m in masks)))


def _method(asked: DecomposeSettings, spacing: Spacing = None) -> nn.Module:
    options = asked.given(*SOLVER_OPTIONS)
    if asked.model is None:
        boundary = "periodic" if asked.boundary == "periodic" else "reflect"
        method = Automatic(**options, boundary=boundary, spacing=spacing)
        if asked.gap and asked.stack:
            note("warning: --stack joins several solves, so the report has no gap")
        elif asked.gap and not method.terms.convex:
            note("warning: this loss or prior is not convex, so the report has no gap")
        return method
    if misplaced := [*options, *(["gap"] if asked.gap else [])]:
        flag = misplaced[0].replace("_", "-")
        network = "--pattern" if asked.pattern else "--model"
        raise ValueError(f"--{flag} belongs to the classical solver, and cannot go with {network}")
    return load_method(asked.model, asked.trust)


def _ranges(asked: DecomposeSettings) -> Reading | None:
    """What scales floats, if anything: a model gets them as it did in training.

    The library's own methods work in any units, and then weights are in the file's.
    """
    if asked.white is not None:
        return asked.reading()
    if asked.model is None or asked.model == PRETRAINED:
        return None
    from rlrp_torch.files.models import StoredModel

    data = (StoredModel.read(asked.model).header.get("config") or {}).get("data", {})
    return Reading(white=data["white"]) if "white" in data else None


def _entry(parts: Decomposition, gap: Tensor | None, rows: slice) -> dict[str, Any]:
    """The figures of these images of the batch: the largest, if there are several."""

    def number(values: Tensor | None) -> float | None:
        value = math.nan if values is None else float(values.flatten()[rows].max())
        return float(f"{value:.7g}") if math.isfinite(value) else None  # JSON has no infinity.

    weights = parts.weights and {name: number(each) for name, each in vars(parts.weights).items()}
    return {
        "noise": number(parts.noise),
        "weights": weights,
        "iterations": int(parts.iterations[rows].max()),
        "converged": bool(parts.converged[rows].all()),
        "gap": number(gap),
    }
