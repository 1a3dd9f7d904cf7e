"""One input on its way through a folder run: what is still to do, and writing it safely."""

import math
import os
from collections.abc import Callable, Collection, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from rlrp_torch._support.atomic import locked
from rlrp_torch._support.messages import note
from rlrp_torch.files.images import at_depth, write_pages
from rlrp_torch.files.pages import Pages, changed, on_demand
from rlrp_torch.files.picture import FLOAT_BITS, Picture
from rlrp_torch.files.reading import Reading, shown_white, with_white
from rlrp_torch.folders.jobs import Job, output_form
from rlrp_torch.folders.masks import MaskFinder, blank_bands
from rlrp_torch.folders.report import REPORT, Report, file_digest
from rlrp_torch.folders.settings import SIGNED_PARTS, DecomposeSettings
from rlrp_torch.folders.solver import Solved
from rlrp_torch.folders.spool import Spool

FLOAT = ".float"  # After a part's name, for the file that holds what an integer file cannot.
_FIGURE_PAGES = 4
_COPIES = 6  # Of a page, that even a solve in tiles holds at once.


@dataclass(eq=False)
class Task:
    job: Job
    pages: Pages
    masks: Sequence[Tensor | None]
    report: Report
    report_path: Path
    parts: Spool
    plan: Callable[[Collection[str]], tuple[Report, dict[str, Path]]]  # `_plan`, as things are now.
    unit: float = 1  # What the pages' 1 is to the solver, which works in the units of the flags.
    solved: dict[int, dict[str, Any]] = field(default_factory=dict)  # Each page's report entry.
    unheld: set[str] = field(default_factory=set)  # The parts that an integer file cannot hold.

    def observed(self, index: int) -> Tensor:
        page = self.pages[index]
        known = page.known
        pixels = page.pixels if known is None else page.pixels.where(known, 0)
        return pixels if self.unit == 1 else pixels * self.unit

    def keep(self, index: int, solved: Solved) -> bool:
        """Hold a page's results, and say whether they were the last."""
        page, solved = self.pages[index], solved if self.unit == 1 else solved.over(self.unit)
        for part, image in solved.images.items():
            self.parts[part, index] = image
            if not self._as_written(page, part, image).is_held:
                self.unheld.add(part)
        self.solved[index] = solved.entry
        return len(self.solved) == len(self.pages)

    def write(self) -> bool:
        """Write what is missing still, for another run may have come first. False if nothing is."""
        count = len(self.pages)
        with closing(self.parts), locked(self.report_path):
            report, missing = self.plan(self.unheld)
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

    def _page(self, output: str, index: int) -> Picture:
        part, page = output.removesuffix(FLOAT), self.pages[index]
        page = page if part == output else at_depth(page, FLOAT_BITS)
        return self._as_written(page, part, self.parts[part, index])

    def _as_written(self, page: Picture, part: str, pixels: Tensor) -> Picture:
        page = replace(page, voids=self._voids_left(page))
        if part not in SIGNED_PARTS:
            return replace(page, pixels=pixels)
        zero = _mid_grey(page.bits) * (2**page.bits - 1) / page.written_white
        return replace(page, pixels=pixels + zero if zero else pixels, zero=zero)

    def _voids_left(self, page: Picture) -> Tensor | None:
        """Voids are filled only if that was asked for, and if their band has data to do it with."""
        settings = self.report.settings
        asked = settings.get("fill") or (
            settings.get("mask") == "nan" and math.isnan(page.nodata or 0)
        )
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
    pages = settings.reading().open(job.source, as_stored=settings.as_stored, copies=_COPIES)
    if ranges is not None:
        (pages,) = ranges.in_range([job.source], [pages])
    _check_doubts(job.source, pages[0], settings.noise)
    white, unit = pages[0].white, 1.0
    if settings.format == "png" and ranges is None and not pages[0].stated_white:
        white = shown_white(pages)
        unit, pages = white / pages[0].written_white, changed(pages, partial(with_white, white))
    suffix, pages = output_form(job.source, pages, settings)
    first = pages[0]
    white = white if suffix == "png" else first.white
    report = replace(report, texture_offset=_mid_grey(first.bits), white=white)
    plan = partial(_plan, job, settings, report, suffix)
    report_path = job.path(settings.output, REPORT)
    with locked(report_path):  # A folder that takes no files shows here, before the solve.
        report, missing = plan(())
    if not missing:
        return None
    known_by_page = changed(pages, lambda page: masks.for_page(page.pixels, known, page.known))
    parts = Spool(next(iter(missing.values())), pages=len(pages))
    return Task(job, pages, known_by_page, report, report_path, parts, plan, unit)


def _wanted(
    job: Job, settings: DecomposeSettings, report: Report
) -> tuple[Report | None, list[str], dict[str, str]]:
    """The earlier report, the parts to write, and the outputs that stay. Refuses another run's."""
    path = job.path(settings.output, REPORT)
    earlier = None if settings.overwrite or not os.path.lexists(path) else Report.read(path)
    kept, parts = {}, [*settings.parts, "figure"] if settings.figure else settings.parts
    if earlier and earlier.finished:
        kept = {p: name for p, name in earlier.outputs.items() if path.with_name(name).exists()}
        if kept and (differences := earlier.differences(report)):
            raise FileExistsError(
                f"its outputs in {path.parent} were made with another "
                f"{', '.join(differences)}; pass --overwrite, or choose another folder"
            )
        parts += [part + FLOAT for part in parts if kept and part + FLOAT in earlier.outputs]
    return earlier, [part for part in parts if part not in kept], kept


def _plan(
    job: Job, settings: DecomposeSettings, report: Report, suffix: str, unheld: Collection[str]
) -> tuple[Report, dict[str, Path]]:
    """The report and the files to write. Refuses to replace what is not ours."""
    earlier, wanted, kept = _wanted(job, settings, report)
    if earlier and kept and earlier.white != report.white:
        folder = job.path(settings.output, REPORT).parent
        raise FileExistsError(f"its outputs in {folder} are not in its own units; pass --overwrite")
    endings = {part: f"{part}.{'png' if part == 'figure' else suffix}" for part in wanted}
    for part in settings.parts:
        ending = f"{part}{FLOAT}.{'npy' if suffix == 'npy' else 'tif'}"
        # One that is there already must not outlast the parts that it was made with.
        due = part in unheld or os.path.lexists(job.path(settings.output, ending))
        if part + FLOAT in wanted or (due and part + FLOAT not in kept):
            endings[part + FLOAT] = ending
    missing = {part: job.path(settings.output, ending) for part, ending in endings.items()}
    ours = earlier.outputs.values() if earlier else ()
    for path in missing.values():
        if path.name not in ours:
            job.check_replaceable(path, overwrite=settings.overwrite)
    outputs = kept | {part: path.name for part, path in missing.items()}
    # Filling in what is missing must not put the rest at risk if this run dies too.
    return replace(report, finished=bool(kept), outputs=outputs), missing


def _check_doubts(source: Path, page: Picture, noise: float | None) -> None:
    if page.alpha is not None and not page.alpha.any():
        note(f"warning: {source}: it is wholly transparent, so there is nothing to decompose")
    if noise is not None and noise >= 1 and (page.white or page.bits != FLOAT_BITS):
        white = page.written_white
        raise ValueError(
            f"--noise is a share of white, which is {white:.0f} in this file; "
            f"for {noise:g} of its levels, pass --noise {noise / white:.3g}"
        )


def _mid_grey(bits: int) -> float:
    """Level 128 of 255, not 0.5: there, rounding would turn a texture of zero into two shades."""
    return 0.0 if bits == FLOAT_BITS else 128 / 255
