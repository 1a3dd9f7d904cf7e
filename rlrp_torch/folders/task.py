"""One input on its way through a folder run: what is still to do, and writing it safely."""

import math
import os
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.atomic import locked
from rlrp_torch._support.messages import note
from rlrp_torch.files.images import at_depth, write_pages
from rlrp_torch.files.picture import FLOAT_BITS, Picture, changed, on_demand
from rlrp_torch.files.reading import Reading, shown_white, with_white
from rlrp_torch.folders.jobs import Job, Outcome
from rlrp_torch.folders.masks import MaskFinder, blank_bands
from rlrp_torch.folders.outputs import Spool, output_form
from rlrp_torch.folders.report import REPORT, Report, file_digest
from rlrp_torch.folders.settings import SIGNED_PARTS
from rlrp_torch.folders.solver import FolderSolver, Solved

Form = tuple[torch.Size, int, int]  # What a batch shares: shape, bytes a value, planes of its mask.

FLOAT = ".float"  # After a part's name, for the file that holds what an integer file cannot.
_MID_GREY = 128 / 255  # At 0.5, rounding would turn a texture of zero into two shades.
_FIGURE_PAGES = 4
_COPIES = 6  # Of a page, that even a solve in tiles holds at once.


class Task:
    """Reads its input unless that is finished. A bad page fails it before any is solved."""

    def __init__(self, job: Job, solver: FolderSolver, masks: MaskFinder) -> None:
        self.job, self.settings, self.has_tolerance = job, solver.asked, solver.has_tolerance
        self.report_path = job.path(self.settings.output, REPORT)
        known, digest = masks.of(job)
        recorded = solver.recorded | ({"mask": digest} if digest else {})
        self.report = Report(str(job.source), file_digest(job.source), recorded)
        self.unsolved: dict[int, Form] = {}
        self.entries: dict[int, dict[str, Any]] = {}  # Of the solved pages, for the report.
        self.unheld: set[str] = set()  # The parts that an integer file cannot hold.
        self.held = ExitStack()
        if not self._wanted()[1]:
            return
        self._read(solver.ranges)
        with locked(self.report_path):  # A folder that takes no files shows here, before the solve.
            _, missing = self._plan()
        self.masks = changed(self.pages, partial(masks.for_page, known=known))
        for index, (page, mask) in enumerate(zip(self.pages, self.masks, strict=True)):
            planes = 0 if mask is None or self.settings.joins_pages else len(mask)
            self.unsolved[index] = page.pixels.shape, page.pixels.itemsize, planes
        spool = Spool(next(iter(missing.values()), self.report_path), pages=len(self.pages))
        self.parts = self.held.enter_context(closing(spool))

    def _read(self, ranges: Reading | None) -> None:
        """`ranges` scales floats, if it is given."""
        source, settings = self.job.source, self.settings
        pages = settings.reading().open(source, as_stored=settings.as_stored, copies=_COPIES)
        if ranges is not None:
            (pages,) = ranges.in_range([source], [pages])
        white, stored, noise = pages[0].white, pages[0].written_white, settings.noise or 0
        if noise >= 1 and (white or pages[0].bits != FLOAT_BITS):
            raise ValueError(
                f"--noise is a share of white, which is {stored:.0f} in this file; "
                f"for {noise:g} of its levels, pass --noise {noise / stored:.3g}"
            )
        self.unit = 1.0  # What the pages' 1 is to the solver, which works in the flags' units.
        if settings.format == "png" and ranges is None and not pages[0].stated_white:
            white = shown_white(pages)
            self.unit, pages = white / stored, changed(pages, partial(with_white, white))
        self.suffix, self.pages = output_form(source, pages, settings)
        white = white if self.suffix == "png" else self.pages[0].white
        offset = _MID_GREY * (self.pages[0].bits != FLOAT_BITS)
        self.report = replace(self.report, texture_offset=offset, white=white)

    def observed(self, index: int) -> tuple[Tensor, Tensor | None]:
        """A page for the solver, and its mask."""
        pixels = self.pages[index].with_missing(0)
        return pixels if self.unit == 1 else pixels * self.unit, self.masks[index]

    def keep(self, index: int, solved: Solved) -> None:
        page, entry, unit = self.pages[index], solved.entry, self.unit
        for part, image in solved.images.items():
            self.parts[part, index] = image = image if unit == 1 else image / unit
            if not self._as_written(page, part, image).is_held:
                self.unheld.add(part)
        noise, weights = entry["noise"], entry["weights"]
        weights = weights and {name: value and value / unit for name, value in weights.items()}
        self.entries[index] = entry | {"noise": noise and noise / unit, "weights": weights}
        del self.unsolved[index]

    def finish(self) -> Outcome:
        wrote, path, source = self.entries and self._write(), self.report_path, self.job.source
        report = Report.read(path)
        if self.has_tolerance and not all(page["converged"] for page in report.pages):
            note(f"warning: {source}: not converged; raise --max-iter, and pass --overwrite")
        files = {part: path.with_name(name) for part, name in report.outputs.items()}
        files["report"] = path
        return Outcome(source, "decomposed" if wrote else "finished earlier", files)

    def _write(self) -> bool:
        """Write what is missing still, for another run may have come first. False if nothing is."""
        count = len(self.pages)
        with locked(self.report_path):
            report, missing = self._plan()
            if not missing:
                return False
            report = replace(report, pages=[self.entries[index] for index in range(count)])
            report.write(self.report_path)
            for part, path in missing.items():
                if part == "figure":
                    self._draw(path)
                else:
                    write_pages(path, on_demand(count, partial(self._page, part)), overwrite=True)
            replace(report, finished=True).write(self.report_path)
        return True

    def _wanted(self) -> tuple[Report | None, list[str], dict[str, str]]:
        """The earlier report, the parts to write, and the outputs that stay. Refuses another's."""
        path, settings = self.report_path, self.settings
        earlier = None if settings.overwrite or not os.path.lexists(path) else Report.read(path)
        kept, parts = {}, [*settings.parts, "figure"] if settings.figure else settings.parts
        if earlier and earlier.finished:
            kept = {p: name for p, name in earlier.outputs.items() if path.with_name(name).exists()}
            if kept and (differences := earlier.differences(self.report)):
                raise FileExistsError(
                    f"its outputs in {path.parent} were made with another "
                    f"{', '.join(differences)}; pass --overwrite, or choose another folder"
                )
            parts += [part + FLOAT for part in parts if kept and part + FLOAT in earlier.outputs]
        return earlier, [part for part in parts if part not in kept], kept

    def _plan(self) -> tuple[Report, dict[str, Path]]:
        """The report and the files to write. Refuses to replace what is not ours."""
        earlier, wanted, kept = self._wanted()
        if earlier and kept and earlier.white != self.report.white:
            raise FileExistsError("its outputs are not in its own units; pass --overwrite")
        for part in (part for part in self.settings.parts if part + FLOAT not in kept):
            # One that is there already must not outlast the parts that it was made with.
            if part in self.unheld or os.path.lexists(self._path(part + FLOAT)):
                wanted.append(part + FLOAT)
        missing = {part: self._path(part) for part in wanted}
        for path in missing.values():
            if not (earlier and path.name in earlier.outputs.values()):
                self.job.check_replaceable(path, overwrite=self.settings.overwrite)
        outputs = kept | {part: path.name for part, path in missing.items()}
        # Filling in what is missing must not put the rest at risk if this run dies too.
        return replace(self.report, finished=bool(kept), outputs=outputs), missing

    def _path(self, output: str) -> Path:
        suffix = "tif" if output.endswith(FLOAT) and self.suffix == "png" else self.suffix
        suffix = "png" if output == "figure" else suffix
        return self.job.path(self.settings.output, f"{output}.{suffix}")

    def _page(self, output: str, index: int) -> Picture:
        part, page = output.removesuffix(FLOAT), self.pages[index]
        page = page if part == output else at_depth(page, FLOAT_BITS)
        return self._as_written(page, part, self.parts[part, index])

    def _as_written(self, page: Picture, part: str, pixels: Tensor) -> Picture:
        """Voids are filled only if that was asked for, and if their band has data to do it with."""
        from_nan = self.report.settings.get("mask") == "nan" and math.isnan(page.nodata or 0)
        if page.voids is not None and (self.settings.fill or from_nan):
            page = replace(page, voids=None).with_voids(page.voids & blank_bands(~page.voids))
        if part not in SIGNED_PARTS:
            return replace(page, pixels=pixels)
        zero = 0 if page.bits == FLOAT_BITS else _MID_GREY * (2**page.bits - 1) / page.written_white
        return replace(page, pixels=pixels + zero if zero else pixels, zero=zero)

    def _draw(self, path: Path) -> None:
        from rlrp_torch.figures import LONGEST_PANEL, decomposition_row, panels, save_figure

        count, rows = len(self.pages), []
        shown = range(0, count, -(-count // _FIGURE_PAGES))
        for index in shown:
            cartoon = self._page("cartoon", index)
            row = self.pages[index], cartoon, replace(cartoon, pixels=self.parts["texture", index])
            rows.append(decomposition_row(*(page.with_missing(math.nan) for page in row)))
        labels = [f"page {index + 1} of {count}" for index in shown if count > 1]
        save_figure(panels(rows, labels=labels, side=LONGEST_PANEL), path, overwrite=True)
