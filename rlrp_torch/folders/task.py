"""One input on its way through a folder run: what is still to do, and writing it safely."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from rlrp_torch.files.images import read_pages, write_pages
from rlrp_torch.files.picture import FLOAT_BITS, Picture
from rlrp_torch.folders.jobs import PARTS, Job, output_form
from rlrp_torch.folders.masks import Masks
from rlrp_torch.folders.report import Report, file_digest
from rlrp_torch.folders.settings import DecomposeSettings
from rlrp_torch.folders.solver import Solved

REPORT = "report.json"
_FIGURE_PAGES = 4


@dataclass(eq=False)
class Task:
    job: Job
    pages: list[Picture]
    masks: list[Tensor | None]
    report: Report
    report_path: Path
    missing: dict[str, Path]  # The outputs to write.
    solved: dict[int, Solved] = field(default_factory=dict)
    failed: bool = False

    def write(self) -> None:
        solved = [self.solved[index] for index in range(len(self.pages))]
        report = replace(self.report, pages=[page.entry for page in solved])
        report.write(self.report_path)
        for part, path in self.missing.items():
            if part == "figure":
                self._draw(path, solved)
                continue
            images = [getattr(page, part) for page in solved]
            if part == "texture" and report.texture_offset:
                images = [image + report.texture_offset for image in images]
            pages = [replace(p, pixels=image) for p, image in zip(self.pages, images, strict=True)]
            write_pages(path, pages, overwrite=True)
        replace(report, finished=True).write(self.report_path)

    def _draw(self, path: Path, solved: list[Solved]) -> None:
        from rlrp_torch.figures import LONGEST_PANEL, decomposition_row, panels, save_figure

        shown = range(0, len(solved), -(-len(solved) // _FIGURE_PAGES))
        rows = [
            decomposition_row(self.pages[i].pixels, solved[i].cartoon, solved[i].texture)
            for i in shown
        ]
        labels = [f"page {index + 1} of {len(solved)}" for index in shown if len(solved) > 1]
        save_figure(panels(rows, labels=labels, side=LONGEST_PANEL), path, overwrite=True)


def prepare(
    job: Job, settings: DecomposeSettings, recorded: dict[str, Any], masks: Masks
) -> Task | None:
    """Read an input, or return None if it is finished. Refuse to replace what is not ours."""
    known, mask_digest = masks.of(job)
    recorded = recorded | ({"mask": mask_digest} if mask_digest else {})
    report = Report(str(job.source), file_digest(job.source), recorded)
    report_path = job.path(settings.output, REPORT)
    earlier = None
    if not settings.overwrite and os.path.lexists(report_path):
        earlier = Report.read(report_path)
    ours = earlier.outputs if earlier else {}
    wanted = [*PARTS, "figure"] if settings.figure else list(PARTS)
    if earlier and earlier.finished:
        present = [part for part, name in ours.items() if report_path.with_name(name).exists()]
        differences = earlier.differences(report)
        if differences and present:
            raise FileExistsError(
                f"its outputs in {report_path.parent} were made with another "
                f"{', '.join(differences)}; pass --overwrite, or choose another folder"
            )
        wanted = [part for part in wanted if part not in present]
        if not wanted:
            return None
        # Filling in what is missing must not put the rest at risk if this run dies too.
        report = replace(report, finished=bool(present), outputs={p: ours[p] for p in present})

    pages = read_pages(job.source, max_pixels=settings.max_pixels)
    suffix, pages = output_form(job.source, pages, settings)
    endings = {part: f"{part}.{'png' if part == 'figure' else suffix}" for part in wanted}
    missing = {part: job.path(settings.output, ending) for part, ending in endings.items()}
    for path in missing.values():
        if os.path.lexists(path) and not settings.overwrite and path.name not in ours.values():
            raise FileExistsError(f"{path} exists; pass --overwrite, or choose another folder")
    report = replace(
        report,
        outputs=report.outputs | {part: path.name for part, path in missing.items()},
        texture_offset=_mid_grey(pages[0].bits),
    )
    known_by_page = [masks.for_page(page.pixels, known) for page in pages]
    return Task(job, pages, known_by_page, report, report_path, missing)


def _mid_grey(bits: int) -> float:
    """Level 128 of 255, not 0.5: there, rounding would turn a texture of zero into two shades."""
    return 0.0 if bits == FLOAT_BITS else 128 / 255
