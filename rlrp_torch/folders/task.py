"""One input on its way through a folder run: what is still to do, and writing it safely."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from rlrp_torch._support.atomic import locked
from rlrp_torch._support.messages import note
from rlrp_torch.files.images import write_pages
from rlrp_torch.files.pages import Pages, changed, on_demand
from rlrp_torch.files.picture import FLOAT_BITS, Picture
from rlrp_torch.files.reading import Reading
from rlrp_torch.folders.jobs import Job, output_form
from rlrp_torch.folders.masks import MaskFinder, blank_bands
from rlrp_torch.folders.report import Report, file_digest
from rlrp_torch.folders.settings import SIGNED_PARTS, DecomposeSettings
from rlrp_torch.folders.solver import Solved
from rlrp_torch.folders.spool import Spool

REPORT = "report.json"
_FIGURE_PAGES = 4


@dataclass(eq=False)
class Task:
    job: Job
    pages: Pages
    masks: Sequence[Tensor | None]
    report: Report
    report_path: Path
    missing: dict[str, Path]  # The outputs to write.
    plan: Callable[[], tuple[Report, dict[str, Path]]]  # Gives those two as the folder is now.
    solved: dict[int, dict[str, Any]] = field(default_factory=dict)  # Each page's report entry.

    def __post_init__(self) -> None:
        self.parts = Spool(next(iter(self.missing.values())), pages=len(self.pages))

    def observed(self, index: int) -> Tensor:
        page = self.pages[index]
        known = page.known
        return page.pixels if known is None else page.pixels.where(known, 0)

    def keep(self, index: int, solved: Solved) -> bool:
        """Hold a page's results, and say whether they were the last."""
        for part, image in solved.images.items():
            self.parts[part, index] = image
        self.solved[index] = solved.entry
        return len(self.solved) == len(self.pages)

    def write(self) -> bool:
        """Write what is missing still, for another run may have come first. False if nothing is."""
        count = len(self.pages)
        with closing(self.parts), locked(self.report_path):
            report, missing = self.plan()
            if not missing:
                return False
            report = replace(report, pages=[self.solved[index] for index in range(count)])
            report.write(self.report_path)
            for part, path in missing.items():
                if part == "figure":
                    self._draw(path)
                else:
                    write_pages(path, on_demand(count, partial(self._page, part)), overwrite=True)
            replace(report, finished=True).write(self.report_path)
        return True

    def _page(self, part: str, index: int) -> Picture:
        page, pixels = self.pages[index], self.parts[part, index]
        page = replace(page, voids=self._voids_left(page))
        if part not in SIGNED_PARTS:
            return replace(page, pixels=pixels)
        zero = self.report.texture_offset * (2**page.bits - 1) / page.written_white
        return replace(page, pixels=pixels + zero if zero else pixels, zero=zero)

    def _voids_left(self, page: Picture) -> Tensor | None:
        """Voids are filled only if that was asked for, and if their band has data to do it with."""
        settings = self.report.settings
        asked = settings.get("fill") or (settings.get("mask") == "nan" and _is_nan(page.nodata))
        if page.voids is None or not asked:
            return page.voids
        blank = blank_bands(~page.voids)
        return page.voids & blank if blank.any() else None

    def _draw(self, path: Path) -> None:
        from rlrp_torch.figures import LONGEST_PANEL, decomposition_row, panels, save_figure

        count, rows = len(self.pages), []
        shown = range(0, count, -(-count // _FIGURE_PAGES))
        for index in shown:
            page = self.pages[index]
            images = [page.pixels, self.parts["cartoon", index], self.parts["texture", index]]
            unfilled = replace(page, voids=self._voids_left(page)).known
            for place, known in enumerate((page.known, unfilled, unfilled)):
                if known is not None:
                    images[place] = images[place].where(known, math.nan)
            rows.append(decomposition_row(*images))
        labels = [f"page {index + 1} of {count}" for index in shown if count > 1]
        save_figure(panels(rows, labels=labels, side=LONGEST_PANEL), path, overwrite=True)


def prepare(
    job: Job,
    settings: DecomposeSettings,
    recorded: dict[str, Any],
    masks: MaskFinder,
    ranges: Reading | None = None,
) -> Task | None:
    """Read an input, or return None if it is finished. `ranges` scales floats, if it is given."""
    known, mask_digest = masks.of(job)
    recorded = recorded | ({"mask": mask_digest} if mask_digest else {})
    report = Report(str(job.source), file_digest(job.source), recorded)
    if not _wanted(job, settings, report)[1]:
        return None
    pages = settings.reading().open(job.source, as_stored=settings.as_stored)
    if ranges is not None:
        (pages,) = ranges.in_range([job.source], [pages])
    suffix, pages = output_form(job.source, pages, settings)
    first = pages[0]
    report = replace(report, texture_offset=_mid_grey(first.bits), white=first.white)
    plan = partial(_plan, job, settings, report, suffix)
    report_path = job.path(settings.output, REPORT)
    with locked(report_path):  # A folder that takes no files shows here, before the solve.
        report, missing = plan()
    if not missing:
        return None
    _warn_of_doubts(job.source, first, settings.noise)
    known_by_page = changed(pages, lambda page: masks.for_page(page.pixels, known, page.known))
    return Task(job, pages, known_by_page, report, report_path, missing, plan)


def _wanted(
    job: Job, settings: DecomposeSettings, report: Report
) -> tuple[Report | None, list[str], dict[str, str]]:
    """The earlier report, the parts to write, and the outputs that stay. Refuses another run's."""
    path = job.path(settings.output, REPORT)
    earlier = None if settings.overwrite or not os.path.lexists(path) else Report.read(path)
    kept = {}
    if earlier and earlier.finished:
        kept = {p: name for p, name in earlier.outputs.items() if path.with_name(name).exists()}
        if kept and (differences := earlier.differences(report)):
            raise FileExistsError(
                f"its outputs in {path.parent} were made with another "
                f"{', '.join(differences)}; pass --overwrite, or choose another folder"
            )
    parts = [*settings.parts, "figure"] if settings.figure else settings.parts
    return earlier, [part for part in parts if part not in kept], kept


def _plan(
    job: Job, settings: DecomposeSettings, report: Report, suffix: str
) -> tuple[Report, dict[str, Path]]:
    """The report and the files to write. Refuses to replace what is not ours."""
    earlier, wanted, kept = _wanted(job, settings, report)
    if earlier and kept and earlier.white != report.white:
        folder = job.path(settings.output, REPORT).parent
        raise FileExistsError(f"its outputs in {folder} are not in its own units; pass --overwrite")
    endings = {part: f"{part}.{'png' if part == 'figure' else suffix}" for part in wanted}
    missing = {part: job.path(settings.output, ending) for part, ending in endings.items()}
    ours = earlier.outputs.values() if earlier else ()
    for path in missing.values():
        if os.path.lexists(path) and not settings.overwrite and path.name not in ours:
            raise FileExistsError(f"{path} exists; pass --overwrite, or choose another folder")
    outputs = kept | {part: path.name for part, path in missing.items()}
    # Filling in what is missing must not put the rest at risk if this run dies too.
    return replace(report, finished=bool(kept), outputs=outputs), missing


def _warn_of_doubts(source: Path, page: Picture, noise: float | None) -> None:
    if page.alpha is not None and not page.alpha.any():
        note(f"warning: {source}: it is wholly transparent, so there is nothing to decompose")
    if noise is not None and noise >= 1 and page.white is not None:
        note(f"warning: {source}: --noise is a share of {page.white}, so {noise:g} is far too much")


def _is_nan(value: float | None) -> bool:
    return value is not None and math.isnan(value)


def _mid_grey(bits: int) -> float:
    """Level 128 of 255, not 0.5: there, rounding would turn a texture of zero into two shades."""
    return 0.0 if bits == FLOAT_BITS else 128 / 255
