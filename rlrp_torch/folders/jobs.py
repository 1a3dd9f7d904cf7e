"""Which files a command works on, and the names and formats of what it writes."""

import dataclasses
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from rlrp_torch._support.atomic import PathLike
from rlrp_torch._support.messages import note
from rlrp_torch.files.formats import format_by_content
from rlrp_torch.files.images import find_images
from rlrp_torch.files.picture import FLOAT_BITS, Picture
from rlrp_torch.folders.settings import FileSettings, as_paths

PARTS = ("cartoon", "texture", "restored")
_OUTPUT = re.compile(rf"(.+)\.({'|'.join(PARTS)}|figure)\.(png|tiff?|npy)")


@dataclass(frozen=True)
class Job:
    source: Path
    name: Path  # Below the output folder, and without a suffix.

    def path(self, folder: PathLike, ending: str) -> Path:
        return Path(folder, f"{self.name}.{ending}")


def find_jobs(settings: FileSettings, *, besides: Iterable[PathLike | None] = ()) -> list[Job]:
    """A job for each input image, but none for the files and folders `besides`, or for outputs.

    The list does not change as outputs appear, so processes that share it agree on it.
    """
    inputs, output = as_paths(settings.inputs), Path(settings.output).resolve()
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"{settings.output} is a file; -o names a folder")
    given = {path.resolve() for path in inputs}
    unwanted = {output, *(Path(path).resolve() for path in besides if path)} - given
    jobs: dict[Path, Job] = {}
    for root in inputs:
        for source in find_images(root, recursive=settings.recursive):
            below = source.relative_to(root) if root.is_dir() else Path(source.name)
            steps = [] if source == root else [source, *(root / step for step in below.parents)]
            if not any(step.resolve() in unwanted for step in steps):
                jobs.setdefault(_absolute(source), Job(source, below.with_suffix("")))
    taken = {name for job in jobs.values() for name in (job.source.name, job.source.stem)}
    kept = [job for job in jobs.values() if not _is_output(job.source, output, taken)]
    if not kept:
        hint = "" if settings.recursive else "; --recursive goes into subfolders"
        raise ValueError(f"found no images in {', '.join(map(str, inputs))}{hint}")
    return _told_apart(kept)


def output_form(
    source: Path, pages: list[Picture], settings: FileSettings
) -> tuple[str, list[Picture]]:
    """The suffix of the files made from `source`, and its pages at the depth to write them in."""
    floats = settings.float or any(page.bits == FLOAT_BITS for page in pages)
    suffix = settings.format or {"TIFF": "tif", "NPY": "npy"}.get(format_by_content(source) or "")
    suffix = suffix or ("tif" if floats or len(pages) > 1 else "png")
    if suffix == "png" and len(pages) > 1:
        raise ValueError(f"{source}: PNG cannot hold its {len(pages)} pages; use --format tif")
    if suffix == "png" and floats:
        note(f"warning: {source}: its floats are written as 16 bits, clipped to [0, 1]")
        pages = [dataclasses.replace(page, bits=16) for page in pages]
    elif floats or settings.format == "npy":
        pages = [dataclasses.replace(page, bits=FLOAT_BITS) for page in pages]
    return suffix, pages


def _is_output(path: Path, output: Path, names: set[str]) -> bool:
    match = _OUTPUT.fullmatch(path.name)
    return bool(match and match[1] in names and path.resolve().is_relative_to(output))


def _told_apart(jobs: list[Job]) -> list[Job]:
    """Where names clash, add the folders that differ; where they still do, the suffixes."""

    def with_folders(job: Job, clashing: list[Job]) -> Path:
        shared = os.path.commonpath([_absolute(other.source).parent for other in clashing])
        return job.name.parent / _absolute(job.source).relative_to(shared).with_suffix("")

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
