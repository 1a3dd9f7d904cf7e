"""Decompose many files: one function for a batch of them, and one loop that maps it over all."""

import warnings
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path

import torch

from rlrp_torch._support.atomic import leftovers, locked
from rlrp_torch._support.signatures import takes_fields_of
from rlrp_torch._support.threads import in_threads, worker_count
from rlrp_torch.files.images import values_in
from rlrp_torch.files.volumes import layout_of
from rlrp_torch.folders.jobs import FAULTS, Job, Outcome, failing, find_jobs
from rlrp_torch.folders.masks import MaskFinder
from rlrp_torch.folders.report import REPORT
from rlrp_torch.folders.settings import PARTS, DecomposeSettings
from rlrp_torch.folders.solver import FolderSolver, Progress, Solved
from rlrp_torch.folders.task import FLOAT, Form, Task
from rlrp_torch.operators.differences import check_spacing
from rlrp_torch.parallel import workers
from rlrp_torch.parallel.ranks import progress_bar, rank_and_count
from rlrp_torch.solvers.stopping import ConvergenceWarning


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
        volume, spacing: Take each file's pages as a volume, with these distances (Z, Y, X) between
            its voxels. By default they are those of the file's calibration.
        residual: Also write NAME.residual.EXT, which neither part explains.
        figure, gap: Also draw NAME.figure.png; put the duality gap in the report.
        tile: The side of tiles, or 0 for none. By default only large images are tiled.
        device: CUDA by default, where there is one.
        quiet: Show no progress bar.
        executor: A `concurrent.futures.Executor`, whose workers then read, solve and write.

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
    solver, output = FolderSolver(replace(settings, executor=None)), Path(settings.output)
    jobs = find_jobs(settings, besides=[settings.mask, settings.blur, settings.model])
    masks, jobs = MaskFinder(settings, jobs), jobs[rank::ranks]
    output.mkdir(parents=True, exist_ok=True)
    _remove_leftovers(jobs, output)
    small, large = _batches(jobs, solver)
    folder, outcomes = (solver, masks, {job.source: job for job in jobs}), dict[Path, Outcome]()
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),  # Noted by file.
        progress_bar(len(jobs), quiet=settings.quiet, rank=rank) as bar,
        workers.Workers(settings.executor, folder) as team,
    ):

        def keep(done: list[Outcome]) -> None:
            outcomes.update((outcome.source, outcome) for outcome in done)
            bar.update(len(outcomes) - bar.n)

        if settings.executor is not None:  # The longest tasks go first, so that none ends alone.
            team.run(workers.Task(str(b[0]), decompose_batch, (b,), keep) for b in large + small)
            _remove_leftovers(jobs, output)  # Those of a worker that died.
        else:
            work = partial(decompose_batch, folder)
            shown = partial(work, progress=lambda share: bar.update(min(share, len(jobs) - bar.n)))
            threads = min(worker_count(torch.device("cpu")), len(small) or 1)
            # Small files go side by side. Any other has all threads and all memory to itself.
            for done in chain(in_threads(work, small, threads), map(shown, large)):
                keep(done)
    return [outcomes[job.source] for job in jobs]


def decompose_batch(
    folder: tuple[FolderSolver, MaskFinder, dict[Path, Job]],
    sources: list[Path],
    progress: Progress = lambda _: None,
) -> list[Outcome]:
    """Read, solve and write some files. It needs nothing else, so any process can run it."""
    solver, masks, jobs = folder
    outcomes, tasks = dict[Job, Outcome](), []
    for job in (jobs[source] for source in sources):
        with failing(job, outcomes):
            tasks.append(Task(job, solver, masks))
    if len(tasks) > 1:
        with suppress(*FAULTS):  # Each is then tried alone.
            _solve(solver, tasks, progress)
    for task in tasks:
        with failing(task.job, outcomes), task.held:
            _solve(solver, [task], progress)
            outcomes[task.job] = task.finish()
    return list(outcomes.values())


def _solve(solver: FolderSolver, tasks: list[Task], progress: Progress) -> None:
    """Solve the pages that are left, in runs of one form."""
    if solver.asked.volume:
        for task in tasks:
            _solve_volumes(solver, task, progress)
        return
    pages = [(form, task, index) for task in tasks for index, form in task.unsolved.items()]
    if not solver.asked.joins_pages:
        pages.sort(key=itemgetter(0))
    groups = [(form, list(alike)) for form, alike in groupby(pages, itemgetter(0))]
    runs = [alike[run] for form, alike in groups for run in solver.runs(len(alike), form[0])]

    def solve(run: list[tuple[Form, Task, int]]) -> list[Solved]:
        images, masks = zip(*(task.observed(index) for _, task, index in run), strict=True)
        return solver.solve(images, masks, lambda share: progress(share * len(run) / len(pages)))

    small = all(solver.is_small(form[0].numel()) for form, _ in groups)
    threads = min(worker_count(solver.device), len(runs)) if small and runs else 1
    for run, solved in zip(runs, in_threads(solve, runs, threads), strict=True):
        for (_, task, index), page in zip(run, solved, strict=True):
            task.keep(index, page)


def _solve_volumes(solver: FolderSolver, task: Task, progress: Progress) -> None:
    if not task.unsolved:
        return
    if len(set(task.unsolved.values())) > 1:
        raise ValueError("its pages differ in size, so they are no volume")
    if len(task.pages) == 1 and len(task.pages[0].array_shape or ()) != 3:
        raise ValueError("it has one page, so it is no volume; omit --volume")
    layout = layout_of(task.job.source, len(task.pages), task.pages[0].array_shape)
    volumes, spacing = layout.volumes(), check_spacing(solver.asked.spacing or layout.spacing)
    for pages in volumes:
        images, masks = zip(*map(task.observed, pages), strict=True)
        solved = solver.solve(images, masks, lambda share: progress(share / len(volumes)), spacing)
        for index, page in zip(pages, solved, strict=True):
            task.keep(index, page)


def _batches(jobs: list[Job], solver: FolderSolver) -> tuple[list[list[Path]], list[list[Path]]]:
    """The small files in batches of one size, and each of the others alone."""
    by_size, small, large = defaultdict(list), [], []
    for job in jobs:
        by_size[values_in(job.source) or 1].append(job.source)
    for values, alike in by_size.items():
        if solver.is_small(values):
            small += [alike[run] for run in solver.runs(len(alike), torch.Size([values]))]
        else:
            large += [[source] for source in alike]
    return small, large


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
