"""Decompose many files. One thread reads ahead and one writes behind while a batch is solved."""

import errno
import sys
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Literal

import torch
from tqdm import tqdm

from rlrp_torch._support.atomic import remove_leftovers
from rlrp_torch._support.messages import describe, note, note_failure
from rlrp_torch._support.signatures import takes_fields_of
from rlrp_torch.folders.jobs import PARTS, Job, find_jobs
from rlrp_torch.folders.masks import Masks
from rlrp_torch.folders.outcome import Outcome
from rlrp_torch.folders.ranks import rank_and_count
from rlrp_torch.folders.report import Report
from rlrp_torch.folders.settings import DecomposeSettings
from rlrp_torch.folders.solver import Solver
from rlrp_torch.folders.task import REPORT, Task, prepare
from rlrp_torch.solvers import ConvergenceWarning

Batch = list[tuple[Task, int]]  # Pages of one shape, each as its task and its index there.

_BATCHES_HELD = 8  # While they wait for more pages of their shape.
_BAR = "{l_bar}{bar}| {n:.1f}/{total} images [{elapsed}<{remaining}]"
_LOG_SECONDS = 10
_NO_MORE_WRITES = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


@takes_fields_of(DecomposeSettings)
def decompose_files(settings: DecomposeSettings) -> list[Outcome]:
    """Decompose image files into a folder, as `rlrp decompose` does. A second call resumes.

    Bad settings raise, and so does a full disk. A file that fails is named on standard error, and
    the others go on.

    Args:
        inputs: Image files, or folders of them.
        output: The folder for NAME.cartoon.EXT, NAME.texture.EXT, NAME.restored.EXT and
            NAME.report.json.
        recursive: Go into subfolders, and mirror them.
        format, float: "png", "tif" or "npy"; and whether to write 32-bit floats.
        overwrite: Do every input again, and replace its outputs.
        max_pixels: Refuse a larger file.
        mask, invert_mask: A file that is white where pixels are known, a folder of masks named
            like the inputs, or "nan".
        blur, boundary: Whatever `blur_kernel` takes, and what lies beyond the edges.
        model, trust: "pretrained", "pretrained-quick" or a model file, and `load_model`'s `trust`.
        figure, gap: Also draw NAME.figure.png; put the duality gap in the report.
        tile: The side of tiles, or 0 for none. By default only large images are tiled.
        device: CUDA by default, where there is one.
        quiet: Show no progress bar.

    The other options are those of `decompose`.

    Returns:
        For each input its `source`, `status` ("decomposed", "finished earlier" or "failed"),
        `outputs` by part, and `error`. Under torchrun, only for this process's share.
    """
    rank, ranks = rank_and_count()
    solver, masks, output = Solver(settings), Masks(settings), Path(settings.output)
    jobs = find_jobs(settings, besides=[settings.mask, settings.blur])[rank::ranks]
    output.mkdir(parents=True, exist_ok=True)
    _remove_leftovers(jobs, output)
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),  # Noted by file.
        _progress_bar(len(jobs), quiet=settings.quiet, rank=rank) as bar,
    ):
        return _Run(settings, solver, masks, bar).work_through(jobs)


class _Run:
    def __init__(
        self, settings: DecomposeSettings, solver: Solver, masks: Masks, bar: tqdm
    ) -> None:
        self.settings, self.solver, self.masks, self.bar = settings, solver, masks, bar
        self.outcomes: dict[Job, Outcome] = {}
        self.stopped = threading.Event()
        self.lock = threading.Lock()

    def work_through(self, jobs: list[Job]) -> list[Outcome]:
        batches = self._batches(jobs)
        writing: Future[None] | None = None
        # Leaving this block waits for the writer, so Ctrl-C loses nothing that was solved.
        with ThreadPoolExecutor(3) as pool:
            try:
                pool.submit(self._keep_clock_running)
                reading: Future[Batch] = pool.submit(next, batches, [])
                while batch := reading.result():
                    reading = pool.submit(next, batches, [])
                    complete = self._solve(batch)
                    if writing is not None:
                        writing.result()
                    writing = pool.submit(self._write, complete)
                    del complete  # Their memory is free as soon as they are written.
                if writing is not None:
                    writing.result()
            finally:
                self.stopped.set()
        return [self.outcomes[job] for job in jobs]

    def _keep_clock_running(self) -> None:
        while not self.stopped.wait(1):
            self._advance(0)

    def _batches(self, jobs: list[Job]) -> Iterator[Batch]:
        recorded, limit = self.solver.settings(), self.solver.batch_values
        waiting: dict[torch.Size, Batch] = defaultdict(list)
        for job in jobs:
            if self.stopped.is_set():
                return
            task = self._read(job, recorded)
            if task is None:
                self._advance(1)
                continue
            for index, page in enumerate(task.pages):
                shape = page.pixels.shape
                waiting[shape].append((task, index))
                if (len(waiting[shape]) + 1) * shape.numel() > limit:
                    yield waiting.pop(shape)
            while sum(s.numel() * len(b) for s, b in waiting.items()) > _BATCHES_HELD * limit:
                yield waiting.pop(next(iter(waiting)))
        yield from waiting.values()

    def _read(self, job: Job, recorded: dict[str, object]) -> Task | None:
        try:
            task = prepare(job, self.settings, recorded, self.masks)
            if task is None:
                self._finish(job, "finished earlier")
        except (ValueError, OSError, MemoryError) as error:
            self._fail(job, error)
            return None
        return task

    def _solve(self, batch: Batch) -> list[Task]:
        """Solve a batch, and return the tasks that it completes."""
        images = [task.pages[index].pixels for task, index in batch]
        masks = [mask for task, index in batch if (mask := task.masks[index]) is not None]
        work, shown = sum(1 / len(task.pages) for task, _ in batch), 0.0

        def progress(share: float) -> None:
            nonlocal shown
            shown += share
            self._advance(share * work)

        tasks = list(dict.fromkeys(task for task, _ in batch))
        try:
            solved = self.solver.solve(images, masks, progress)
        except (ValueError, MemoryError, RuntimeError) as error:
            for task in tasks:
                if not task.failed:
                    self._fail(task.job, error)
                task.failed = True
        else:
            for (task, index), page in zip(batch, solved, strict=True):
                task.solved[index] = page
        progress(1 - shown)
        return [task for task in tasks if len(task.solved) == len(task.pages)]

    def _write(self, tasks: list[Task]) -> None:
        for task in tasks:
            try:
                task.write()
                self._finish(task.job, "decomposed")
            except (ValueError, OSError) as error:
                if isinstance(error, OSError) and error.errno in _NO_MORE_WRITES:
                    raise
                self._fail(task.job, error)
                continue
            converged = all(page.entry["converged"] for page in task.solved.values())
            if self.solver.has_tolerance and not converged:
                note(f"warning: {task.job.source}: not converged; raise --max-iter")

    def _fail(self, job: Job, error: Exception) -> None:
        note_failure(job.source, error)
        self.outcomes[job] = Outcome(job.source, "failed", error=describe(error))

    def _finish(self, job: Job, status: Literal["decomposed", "finished earlier"]) -> None:
        report = job.path(self.settings.output, REPORT)
        outputs = {part: report.with_name(n) for part, n in Report.read(report).outputs.items()}
        self.outcomes[job] = Outcome(job.source, status, outputs | {"report": report})

    def _advance(self, images: float) -> None:
        with self.lock:
            self.bar.update(min(images, (self.bar.total or 0) - self.bar.n))


def _progress_bar(total: int, *, quiet: bool, rank: int) -> tqdm:
    """A terminal shows the first process's bar. A log gets a line from each, now and then."""
    terminal = sys.stderr.isatty()
    return tqdm(
        total=total,
        disable=quiet or (terminal and rank > 0),
        bar_format=_BAR if terminal else _BAR + "\n",
        delay=0 if terminal else _LOG_SECONDS,
        mininterval=0.1 if terminal else _LOG_SECONDS,
        miniters=0,
        smoothing=0,
        leave=not terminal,
    )


def _remove_leftovers(jobs: list[Job], output: Path) -> None:
    endings = [REPORT, "figure.png", *(f"{p}.{s}" for p in PARTS for s in ("png", "tif", "npy"))]
    names: dict[Path, set[str]] = defaultdict(set)
    for job in jobs:
        names[job.name.parent].update(f"{job.name.name}.{ending}" for ending in endings)
    for folder, finals in names.items():
        remove_leftovers(output / folder, finals)
