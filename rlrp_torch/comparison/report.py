"""The output folder of a comparison."""

from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

from rlrp_torch._support.atomic import atomic_path, remove_leftovers
from rlrp_torch.comparison.cells import Score
from rlrp_torch.comparison.formats import csv_text
from rlrp_torch.comparison.page import render
from rlrp_torch.comparison.plots import figure_bytes, score_plot
from rlrp_torch.comparison.results import Results
from rlrp_torch.comparison.tables import COLUMNS, all_tables

JOURNAL = "journal.sqlite"
FILES = (
    *("results.json", "cells.csv", "summary.csv", "tables.md", "tables.tex"),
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
        "results.json": results.to_json(),
        "cells.csv": cells_csv(results),
        "summary.csv": csv_text(_summary_rows(results)),
        "tables.md": "\n".join(table.markdown() for table in tables),
        "tables.tex": "\n".join([preamble, *(table.latex() for table in tables)]),
        "scores.png": png,
        "scores.pdf": figure_bytes(plot, "pdf"),
        "index.html": render(results, plot=png),
    }
    for name in FILES:
        replace_file(folder / name, contents[name])


def replace_file(path: Path, content: str | bytes) -> None:
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def cells_csv(results: Results) -> str:
    names = ["degradation", "image", "seed", "method", *(field.name for field in fields(Score))]
    rows = [
        [*(getattr(cell, name) for name in names), results.closeness[cell.method]]
        for cell in results.cells
    ]
    return csv_text([[*names, "closeness"], *rows])


def _summary_rows(results: Results) -> Iterator[list[object]]:
    headings = (heading for metric in COLUMNS for heading in (metric, f"{metric}_std"))
    yield ["degradation", "method", *headings, "failed", "closeness"]
    for degradation in results.degradations:
        for method, closeness in results.closeness.items():
            means = (results.mean(m, degradation=degradation, method=method) for m in COLUMNS)
            numbers = (number for mean in means for number in mean or (None, None))
            failed = results.select(degradation=degradation, method=method, status="failed")
            yield [degradation, method, *numbers, len(failed), closeness]
