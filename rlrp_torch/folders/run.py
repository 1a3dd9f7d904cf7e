"""Decompose many files. One thread reads ahead and one writes behind while batches are solved."""

import errno
import sys
import threading
import warnings
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain, groupby, islice, repeat, takewhile
from pathlib import Path
from typing import Literal

import torch
from tqdm import tqdm

from rlrp_torch._support.atomic import leftovers, locked
from rlrp_torch._support.messages import describe, note, note_failure
from rlrp_torch._support.signatures import takes_fields_of
from rlrp_torch._support.threads import in_threads, worker_count
from rlrp_torch.folders.jobs import Job, find_jobs
from rlrp_torch.folders.masks import MaskFinder
from rlrp_torch.folders.outcome import Outcome
from rlrp_torch.folders.ranks import rank_and_count
from rlrp_torch.folders.report import REPORT, Report
from rlrp_torch.folders.settings import PARTS, DecomposeSettings
from rlrp_torch.folders.solver import FolderSolver, Solved
from rlrp_torch.folders.task import FLOAT, Task, prepare
from rlrp_torch.solvers import ConvergenceWarning

Batch = list[tuple[Task, int]]  # Pages of one shape, each as its task and its index there.
Form = tuple[torch.Size, torch.dtype, int]  # What they share. The last counts a mask's planes.
Results = list[tuple[Task, int, Solved | None]]  # None where the task has failed.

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
            NAME.report.json. With `prior="stripes"` there is also NAME.destriped.EXT. A part
            that an integer file cannot hold is also written as NAME.PART.float.tif.
        recursive: Go into subfolders, and mirror them.
        format, float: "png", "tif" or "npy"; and whether to write 32-bit floats.
        overwrite: Do every input again, and replace its outputs.
        max_pixels: Refuse a larger file.
        nodata: The stored value that marks a void, for files that do not say so themselves.
        white: The value that is white in a file of floats, and that `noise` and the weights take
            as 1. By default 1, or what it was when `model` was trained.
        mask, invert_mask: A file that is white where pixels are known, a folder of masks named
            like the inputs, or "nan". What a file marks as nodata or transparent is always hidden.
        fill: Write what the method put in nodata voids, which otherwise stay voids.
        blur, boundary: Whatever `blur_kernel` takes, and what lies beyond the edges.
        model, trust: "pretrained" or a model file, and `load_model`'s `trust`.
        pattern: Count only a regular pattern as texture. The model is then "pretrained" by default.
        stack: Restore the pages or bands of each file together, as `Stack` does.
        residual: Also write NAME.residual.EXT, which neither part explains.
        figure, gap: Also draw NAME.figure.png; put the duality gap in the report.
        tile: The side of tiles, or 0 for none. By default only large images are tiled.
        device: CUDA by default, where there is one.
        quiet: Show no progress bar.

    The other options are those of `decompose`.

    Returns:
        For each input its `source`, `status` ("decomposed", "finished earlier" or "failed"),
        `outputs` by part, and `error`. Under torchrun, only for this process's share.

    Example:
        >>> rl.write_image("photos/a.png", torch.rand(16, 16))
        >>> len(rl.decompose_files(["photos"], "out", quiet=True))
        1
    """
    rank, ranks = rank_and_count()
    solver, output = FolderSolver(settings), Path(settings.output)
    jobs = find_jobs(settings, besides=[settings.mask, settings.blur, settings.model])
    masks, jobs = MaskFinder(settings, jobs), jobs[rank::ranks]
    output.mkdir(parents=True, exist_ok=True)
    _remove_leftovers(jobs, output)
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),  # Noted by file.
        _progress_bar(len(jobs), quiet=settings.quiet, rank=rank) as bar,
    ):
        return _Run(settings, solver, masks, bar).work_through(jobs)


class _Run:
    def __init__(
        self, settings: DecomposeSettings, solver: FolderSolver, masks: MaskFinder, bar: tqdm
    ) -> None:
        self.settings, self.solver, self.masks, self.bar = settings, solver, masks, bar
        self.outcomes: dict[Job, Outcome] = {}
        self.stopped = threading.Event()
        self.lock = threading.Lock()

    def work_through(self, jobs: list[Job]) -> list[Outcome]:
        threading.Thread(target=self._keep_clock_running, daemon=True).start()
        reading = in_threads(lambda batches: next(batches, []), repeat(self._batches(jobs)))
        with closing(reading), closing(self._solve_all(takewhile(bool, reading))) as solved:
            try:  # The writer always finishes, so Ctrl-C loses nothing that it was given.
                list(in_threads(self._write, map(self._keep, solved)))
            finally:
                self.stopped.set()
        # A file that found no memory while others held some is tried again by itself.
        for job in [job for job in jobs if job not in self.outcomes]:
            alone = _Run(self.settings, self.solver, self.masks, self.bar)
            (self.outcomes[job],) = alone.work_through([job])
        return [self.outcomes[job] for job in jobs]

    def _solve_all(self, batches: Iterator[Batch]) -> Generator[Results, None, None]:
        """Small batches are solved side by side, and any other has all threads to itself."""
        count = worker_count(self.solver.device)
        for small, alike in groupby(batches, lambda batch: count > 1 and self._is_small(batch)):
            first = list(islice(alike, 2 if small else 0))
            if len(first) > 1:
                yield from in_threads(self._solve, chain(first, alike), count)  # noqa: B031
            else:
                yield from map(self._solve, chain(first, alike))  # noqa: B031

    def _is_small(self, batch: Batch) -> bool:
        task, index = batch[0]
        return self.solver.is_small(task.pages[index].pixels)

    def _keep_clock_running(self) -> None:
        while not self.stopped.wait(1):
            self._advance(0)

    def _batches(self, jobs: list[Job]) -> Iterator[Batch]:
        recorded, limit = self.solver.settings(), self.solver.batch_values
        waiting: dict[Form, Batch] = defaultdict(list)
        for job in jobs:
            if self.stopped.is_set():
                return
            task, forms = self._read(job, recorded, alone=len(jobs) == 1)
            if task is None:
                self._advance(job in self.outcomes)
                continue
            if self.settings.joins_pages:
                for shape, alike in groupby(enumerate(forms), lambda page: page[1][0]):
                    pages = [(task, index) for index, _ in alike]
                    yield from (pages[run] for run in self.solver.runs(len(pages), shape))
                continue
            for index, form in enumerate(forms):
                waiting[form].append((task, index))
                if (len(waiting[form]) + 1) * form[0].numel() > limit:
                    yield waiting.pop(form)
            while sum(f[0].numel() * len(b) for f, b in waiting.items()) > _BATCHES_HELD * limit:
                yield waiting.pop(next(iter(waiting)))
        yield from waiting.values()

    def _read(
        self, job: Job, recorded: dict[str, object], *, alone: bool
    ) -> tuple[Task | None, list[Form]]:
        """Every page is checked here, so that a bad one fails its file before any is solved."""
        with self._failing(job), suppress(*() if alone else [MemoryError]):
            task = prepare(job, self.settings, recorded, self.masks, self.solver.ranges)
            if task is not None:
                pairs = zip(task.pages, task.masks, strict=True)
                planes = ((page.pixels, 0 if mask is None else len(mask)) for page, mask in pairs)
                return task, [(pixels.shape, pixels.dtype, count) for pixels, count in planes]
            self._finish(job, "finished earlier")
        return None, []

    def _solve(self, batch: Batch) -> Results:
        """When several files fail together, each is tried alone."""
        tasks = list(dict.fromkeys(task for task, _ in batch))
        work, shown = sum(1 / len(task.pages) for task, _ in batch), 0.0

        def progress(share: float) -> None:
            nonlocal shown
            shown += share
            self._advance(share * work)

        solved: Sequence[Solved | None] = [None] * len(batch)
        try:
            if not any(task.job in self.outcomes for task in tasks):
                images = [task.observed(index) for task, index in batch]
                solved = self.solver.solve(images, [task.masks[i] for task, i in batch], progress)
        except (ValueError, MemoryError, RuntimeError) as error:
            if len(tasks) == 1:
                self._fail(tasks[0].job, error)
        if solved[0] is None and len(tasks) > 1:  # Not in the handler, which holds the memory.
            alone = ([page for page in batch if page[0] is task] for task in tasks)
            return list(chain.from_iterable(map(self._solve, alone)))
        progress(1 - shown)
        return [(*page, result) for page, result in zip(batch, solved, strict=True)]

    def _keep(self, results: Results) -> list[Task]:
        """The tasks that these results complete."""
        complete = []
        for task, index, solved in results:
            with self._failing(task.job):
                if solved and task.job not in self.outcomes and task.keep(index, solved):
                    complete.append(task)
            if task.job in self.outcomes:
                task.parts.close()
        return complete

    def _write(self, tasks: list[Task]) -> None:
        for task in tasks:
            with self._failing(task.job):
                self._finish(task.job, "decomposed" if task.write() else "finished earlier")

    @contextmanager
    def _failing(self, job: Job) -> Iterator[None]:
        """An error fails this file alone, unless no other could be written either."""
        try:
            yield
        except (ValueError, OSError, MemoryError) as error:
            if isinstance(error, OSError) and error.errno in _NO_MORE_WRITES:
                raise
            self._fail(job, error)

    def _fail(self, job: Job, error: Exception) -> None:
        note_failure(job.source, error)
        self.outcomes[job] = Outcome(job.source, "failed", error=describe(error))

    def _finish(self, job: Job, status: Literal["decomposed", "finished earlier"]) -> None:
        path = job.path(self.settings.output, REPORT)
        report = Report.read(path)
        outputs = {part: path.with_name(name) for part, name in report.outputs.items()}
        self.outcomes[job] = Outcome(job.source, status, outputs | {"report": path})
        if self.solver.has_tolerance and not all(page["converged"] for page in report.pages):
            note(f"warning: {job.source}: not converged; raise --max-iter, and pass --overwrite")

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
    suffixes = (".png", ".tif", ".npy", f"{FLOAT}.tif", f"{FLOAT}.npy")
    endings = [REPORT, "figure.png", *(part + suffix for part in PARTS for suffix in suffixes)]
    owners: dict[Path, dict[str, Job]] = defaultdict(dict)
    for job in jobs:
        owners[job.name.parent] |= {f"{job.name.name}.{ending}": job for ending in endings}
    for folder, owner in owners.items():
        for name, path in leftovers(output / folder, owner):
            with locked(owner[name].path(output, REPORT)):  # A live run is left to finish.
                path.unlink(missing_ok=True)
