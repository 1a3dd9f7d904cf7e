"""Functions of the first release whose arguments have changed, behind their former paths.

Folder runs took the command's parsed flags, and returned its exit status.
"""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from rlrp_torch._support.checks import check_count
from rlrp_torch.cli import decompose as decompose_command
from rlrp_torch.cli import degrade as degrade_command
from rlrp_torch.folders import jobs, masks, solver, task
from rlrp_torch.folders.settings import DecomposeSettings, DegradeSettings, FileSettings


def _settings(kind: type, arguments: Namespace) -> Any:
    given = {f.name: getattr(arguments, f.name) for f in fields(kind) if f.name in arguments}
    return kind(**{"inputs": (), "output": "."} | given)


def decompose(arguments: Namespace) -> int:
    return decompose_command.run(Namespace(**vars(_settings(DecomposeSettings, arguments))))


def degrade(arguments: Namespace) -> int:
    return degrade_command.run(Namespace(**vars(_settings(DegradeSettings, arguments))))


def find_jobs(arguments: Namespace, *, besides: Iterable[str | None] = ()) -> list[jobs.Job]:
    return jobs.find_jobs(_settings(FileSettings, arguments), besides=besides)


def output_form(source: Path, pages: list[Any], arguments: Namespace) -> Any:
    return jobs.output_form(source, pages, _settings(FileSettings, arguments))


def prepare(job: jobs.Job, arguments: Namespace, settings: dict[str, Any], masks: Any) -> Any:
    return task.prepare(job, _settings(DecomposeSettings, arguments), settings, masks)


class Masks(masks.MaskFinder):
    def __init__(self, arguments: Namespace) -> None:
        super().__init__(_settings(DecomposeSettings, arguments))


class Solver(solver.FolderSolver):
    def __init__(self, arguments: Namespace) -> None:
        super().__init__(_settings(DecomposeSettings, arguments))
        self.arguments = arguments


def check_counts(**options: int | None) -> None:
    for name, value in options.items():
        if value is not None:
            check_count(name, value)
