"""The output folder of a comparison."""

import hashlib
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import fields
from pathlib import Path

from rlrp_torch._support.atomic import atomic_path, remove_leftovers
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.comparison.cells import Score
from rlrp_torch.comparison.formats import csv_text
from rlrp_torch.comparison.journal import Journal
from rlrp_torch.comparison.page import render
from rlrp_torch.comparison.plates import plate_figure
from rlrp_torch.comparison.plots import figure_bytes, score_plot
from rlrp_torch.comparison.results import Results
from rlrp_torch.comparison.tables import COLUMNS, all_tables

JOURNAL, RESULTS = "journal.sqlite", "results.json"
FIGURES, EARLIER = "figures", "earlier"
_LONGEST_STEM = 60  # Letters, each of up to four bytes.
# In the CSV files these come last, so that the other columns keep their places.
_SINCE_VERSION_2 = ("cartoon_ssim", "texture_ssim", "correlation")
FILES = (
    *(RESULTS, "cells.csv", "summary.csv", "tables.md", "tables.tex"),
    *("scores.png", "scores.pdf", "index.html"),
)


def claim(folder: Path) -> Path:
    """Make the folder ready, and give its journal's path. A journal marks the reports as ours."""
    taken = [name for name in FILES if (folder / name).exists()]
    if taken and not (folder / JOURNAL).exists():
        raise FileExistsError(
            f"{folder / taken[0]} exists, with no {JOURNAL} to resume from: choose another folder"
        )
    folder.mkdir(parents=True, exist_ok=True)
    remove_leftovers(folder, FILES)
    return folder / JOURNAL


def write_report(results: Results, folder: Path) -> None:
    tables, plot = all_tables(results), score_plot(results)
    png = figure_bytes(plot, "png")
    preamble = "% Needs \\usepackage{booktabs,adjustbox}.\n"
    contents: dict[str, str | bytes] = {
        RESULTS: results.to_json(),
        "cells.csv": cells_csv(results),
        "summary.csv": csv_text(_summary_rows(results)),
        "tables.md": "\n".join(table.markdown() for table in tables),
        "tables.tex": "\n".join([preamble, *(table.latex() for table in tables)]),
        "scores.png": png,
        "scores.pdf": figure_bytes(plot, "pdf"),
        "index.html": render(results, plot=png),
    }
    for key, stem in _figure_stems(results).items():
        figure = plate_figure(results, *key)
        for kind in ("png", "pdf"):
            contents[f"{FIGURES}/{stem}.{kind}"] = figure_bytes(figure, kind, figure.dpi)
    files = {
        folder / name: content.encode() if isinstance(content, str) else content
        for name, content in contents.items()
    }
    with closing(Journal(folder / JOURNAL)) as journal:
        _keep_earlier(folder, files, results, journal)
        for path, content in files.items():
            journal.put(_mark(path, content), "", {})
            remove_leftovers(path.parent, [path.name])
            replace_file(path, content)


def _mark(path: Path, content: bytes) -> str:
    """The key under which the journal remembers that it wrote this."""
    return f"{path.name} {hashlib.sha256(content).hexdigest()}"


def _keep_earlier(folder: Path, paths: Iterable[Path], results: Results, journal: Journal) -> None:
    """Move the last report aside if it was edited, or has results that the new one lacks."""

    def is_ours(path: Path) -> bool:
        return path.is_file() and journal.get(_mark(path, path.read_bytes())) is not None

    taken, stored = [path for path in paths if path.exists()], folder / RESULTS
    if all(map(is_ours, taken)):
        cells = Results.load(stored).select(status="ok") if stored.exists() else []
        if set(cells) <= set(results.cells):
            return
    places = (folder / EARLIER / str(number) for number in itertools.count(1))
    place = next(place for place in places if not place.exists())
    for path in {*taken, *filter(is_ours, (folder / FIGURES).glob("*"))}:
        kept = place / path.relative_to(folder)
        kept.parent.mkdir(parents=True, exist_ok=True)
        path.rename(kept)
    warn_caller(f"the earlier reports hold edits or other results, so they are now in {place}")


def _figure_stems(results: Results) -> dict[tuple[str, str], str]:
    """Names that every file system and LaTeX take, and that differ in more than case."""
    stems: dict[tuple[str, str], str] = {}
    for degradation, image in results.plates:
        words = (re.sub(r"[\W_]+", "-", text).strip("-") for text in (image, degradation))
        stem = base = "_".join(words)[:_LONGEST_STEM]
        taken, number = {each.casefold() for each in stems.values()}, 1
        while stem.casefold() in taken:
            number += 1
            stem = f"{base}_{number}"
        stems[degradation, image] = stem
    return stems


def replace_file(path: Path, content: str | bytes) -> None:
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def cells_csv(results: Results) -> str:
    later = [*_SINCE_VERSION_2, *results.own_metrics, "beside_others"]
    scores = (field.name for field in fields(Score) if field.name not in (*later, "metrics"))
    names = ["degradation", "image", "seed", "method", *scores]
    rows = (
        [*map(cell.value, names), results.closeness[cell.method], *map(cell.value, later)]
        for cell in results.cells
    )
    return csv_text(itertools.chain([[*names, "closeness", *later]], rows))


def _summary_rows(results: Results) -> Iterator[list[object]]:
    later = [*_SINCE_VERSION_2, *results.own_metrics]
    first = [metric for metric in COLUMNS if metric not in later]

    def headings(metrics: list[str]) -> Iterator[str]:
        return (heading for metric in metrics for heading in (metric, f"{metric}_std"))

    def numbers(metrics: list[str], **row: str) -> Iterator[float | None]:
        return (x for metric in metrics for x in results.mean(metric, **row) or (None, None))

    yield ["degradation", "method", *headings(first), "failed", "closeness", *headings(later)]
    for degradation in results.degradations:
        for method, closeness in results.closeness.items():
            row = {"degradation": degradation, "method": method}
            failed = len(results.select(**row, status="failed"))
            yield [*row.values(), *numbers(first, **row), failed, closeness, *numbers(later, **row)]
