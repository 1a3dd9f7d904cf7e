"""Which files a command works on, the names of what it writes, and what became of each."""

import errno
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import filterfalse
from pathlib import Path
from typing import Literal

from rlrp_torch._support.atomic import PathLike
from rlrp_torch._support.messages import describe, note
from rlrp_torch.files.formats import split_variable
from rlrp_torch.files.images import as_paths, find_images, without_sidecars
from rlrp_torch.folders.report import REPORT, Report
from rlrp_torch.folders.settings import PARTS, FileSettings

_OUTPUT = re.compile(rf"(.+)\.({'|'.join(PARTS)}|figure)(\.float)?\.(png|tiff?|npy)")
_NO_MORE_WRITES = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
FAULTS = (ValueError, OSError, MemoryError, RuntimeError)  # What one bad file may raise.


@dataclass(frozen=True)
class Job:
    source: Path
    name: Path  # Below the output folder, and without a suffix.
    # All inputs by inode, which every link shares. Device numbers differ between machines.
    spared: dict[int, list[Path]] = field(default_factory=dict, compare=False, repr=False)

    @property
    def file_name(self) -> Path:
        return Path(f"{self.name}{self.source.suffix}")

    def path(self, folder: PathLike, ending: str) -> Path:
        return Path(folder, f"{self.name}.{ending}")

    def check_replaceable(self, path: Path, *, overwrite: bool) -> None:
        if path.exists() and any(map(path.samefile, self.spared.get(path.stat().st_ino, ()))):
            raise FileExistsError(
                f"{path} is an input, and an output would replace it; choose another folder"
            )
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} exists; pass --overwrite, or choose another folder")


@dataclass(frozen=True)
class Outcome:
    """`outputs` has the files by part, such as "cartoon" and "report". `error` is a failure's."""

    source: Path
    status: Literal["decomposed", "degraded", "finished earlier", "failed"]
    outputs: dict[str, Path] = field(default_factory=dict)
    error: str | None = None


@contextmanager
def failing(job: Job, outcomes: dict[Job, Outcome]) -> Iterator[None]:
    """An error fails this file alone, unless no other could be written either."""
    try:
        yield
    except FAULTS as error:
        if isinstance(error, OSError) and error.errno in _NO_MORE_WRITES:
            raise
        cause = describe(error)
        named = cause.startswith((f"{job.source}:", f"{job.source} "))
        note(f"error: {cause}" if named else f"error: {job.source}: {cause}")
        outcomes[job] = Outcome(job.source, "failed", error=cause)


def find_jobs(settings: FileSettings, *, besides: Iterable[PathLike | None] = ()) -> list[Job]:
    """A job for each input image, but none for the files and folders `besides`, or for outputs.

    The list does not change as outputs appear, so processes that share it agree on it.
    """
    inputs, output = as_paths(settings.inputs), Path(settings.output).resolve()
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"{settings.output} is a file; -o names a folder")
    others = [split_variable(Path(path))[0] for path in besides if path]
    given = {path.resolve() for path in inputs}
    unwanted = {output, *(path.resolve() for path in others)} - given
    jobs: dict[Path, Job] = {}
    for root in without_sidecars(inputs):
        for source in find_images(root, recursive=settings.recursive):
            below = source.relative_to(root) if root.is_dir() else Path(source.name)
            steps = [] if source == root else [source, *(root / step for step in below.parents)]
            if not any(step.resolve() in unwanted for step in steps):
                jobs.setdefault(_absolute(source), Job(source, _name(below)))
    taken = {name for job in jobs.values() for name in (job.source.name, job.source.stem)}
    inside = (file for folder in filter(os.path.isdir, others) for file in folder.rglob("*"))
    kept, spared = [], [*inputs, *others, *filterfalse(_is_reported, inside)]
    for job in jobs.values():
        like_output = _is_output(job.source, output, taken)
        if like_output and _is_reported(job.source):
            continue
        spared.append(job.source)
        if like_output and job.source.resolve() not in given:
            note(f"warning: skipped {job.source}, which is named like an output; list it by name")
        else:
            kept.append(job)
    if not kept:
        hint = "" if settings.recursive else "; --recursive goes into subfolders"
        raise ValueError(f"found no images in {', '.join(map(str, inputs))}{hint}")
    by_inode = defaultdict(list)
    for file in filter(Path.is_file, (split_variable(path)[0] for path in spared)):
        by_inode[file.stat().st_ino].append(file)
    return [replace(job, spared=by_inode) for job in _told_apart(kept)]


def _name(path: Path) -> Path:
    """Without the suffix. data.mat:y gives data.y."""
    file, variable = split_variable(path)
    return file.with_suffix("" if variable is None else f".{variable}")


def _is_output(path: Path, output: Path, names: set[str]) -> bool:
    match = _OUTPUT.fullmatch(path.name)
    return bool(match and match[1] in names and path.resolve().is_relative_to(output))


def _is_reported(path: Path) -> bool:
    """Whether a report beside the file lists it as an output."""
    if match := _OUTPUT.fullmatch(path.name):
        with suppress(OSError, ValueError):
            return path.name in Report.read(path.with_name(f"{match[1]}.{REPORT}")).outputs.values()
    return False


def _told_apart(jobs: list[Job]) -> list[Job]:
    """Where names clash, add the folders that differ; where they still do, the suffixes."""

    def with_folders(job: Job, clashing: list[Job]) -> Path:
        shared = os.path.commonpath([_absolute(other.source).parent for other in clashing])
        return job.name.parent / _name(_absolute(job.source).relative_to(shared))

    jobs = _renamed(jobs, with_folders)
    jobs = _renamed(jobs, lambda job, _: job.name.with_name(job.source.name))
    name, times = Counter(job.name for job in jobs).most_common(1)[0]
    if times > 1:
        sources = " and ".join(str(job.source) for job in jobs if job.name == name)
        raise ValueError(f"{sources} would have the same outputs; rename one")
    return jobs


def _renamed(jobs: list[Job], rename: Callable[[Job, list[Job]], Path]) -> list[Job]:
    groups = defaultdict(list)
    for job in jobs:
        groups[str(job.name).casefold()].append(job)  # Many file systems ignore case.
    return [
        Job(job.source, rename(job, group)) if len(group) > 1 else job
        for group in groups.values()
        for job in group
    ]


def _absolute(path: Path) -> Path:
    """Without following a link to a file, whose own name is the one to keep."""
    return path.parent.resolve() / path.name
