"""Arrange results as tables."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

from rlrp_torch.comparison.cells import INPUT, Cell, CellTable
from rlrp_torch.comparison.formats import Best, Table


class Column(NamedTuple):
    heading: str
    digits: int
    ranked: bool = True
    lower_is_better: bool = False


COLUMNS = {
    "snr": Column("SNR (dB)", 2),
    "psnr": Column("PSNR (dB)", 2),
    "ssim": Column("SSIM", 3),
    "cartoon_psnr": Column("Cartoon PSNR", 2),
    "cartoon_ssim": Column("Cartoon SSIM", 3),
    "texture_psnr": Column("Texture PSNR", 2),
    "texture_ssim": Column("Texture SSIM", 3),
    "correlation": Column("Correlation", 3, lower_is_better=True),
    "iterations": Column("Iterations", 0, ranked=False),
    "seconds": Column("Seconds", 3, ranked=False),
    "cpu_seconds": Column("CPU seconds", 3, ranked=False),
}
# The heading over each method's `closeness`.
IMPLEMENTATION = "Implementation"
_RESTORATION, _COST = ("snr", "psnr", "ssim"), ("iterations", "seconds", "cpu_seconds")
_MOST_ROWS, _AT_EACH_END = 100, 10
_CORRELATION_NOTE = "The correlation is that of cartoon and texture, and lower is better."
LEAD_NOTE = (
    "± is the 95 % confidence interval of a lead, from the paired differences over images. A lead "
    "smaller than that may be chance. The intervals are not adjusted for the number of rows."
)


def all_tables(results: CellTable) -> list[Table]:
    details = [image_table(results, degradation) for degradation in results.degradations]
    tables = [*summary_tables(results), *details, tuning_table(results), failure_table(results)]
    return [table for table in tables if table.rows]


def summary_tables(results: CellTable) -> list[Table]:
    """For each degradation, every measure of every method, averaged over the images, and leads."""
    tables = []
    for degradation in results.degradations:
        metrics = shown_metrics(results, degradation)
        columns = {heading(m): column(results, m, degradation=degradation) for m in metrics}
        note = f"{results.protocol} {_CORRELATION_NOTE * ('correlation' in metrics)}".strip()
        tables.append(method_table(results, degradation, columns, note))
        leads = {}
        for metric, name in (("snr", "SNR"), ("cartoon_psnr", "Cartoon")):
            if metric in metrics and (
                best := best_method(results, metric, degradation=degradation)
            ):
                texts = lead_column(results, best, metric, degradation=degradation)
                leads[f"{name}: lead of {best} (dB)"] = texts
        if leads:
            tables.append(method_table(results, f"{degradation}: leads", leads, LEAD_NOTE))
    return tables


def shown_metrics(results: CellTable, degradation: str) -> list[str]:
    """The columns. A clean image needs no restoring, so where it was split, only that counts."""
    cells = results.select(degradation=degradation)
    listed = [*(m for m in COLUMNS if m not in _COST), *results.own_metrics, *_COST]
    metrics = [m for m in listed if any(cell.value(m) is not None for cell in cells)]
    if results.is_clean(degradation) and {"cartoon_psnr", "correlation"} & set(metrics):
        return [metric for metric in metrics if metric not in _RESTORATION]
    return metrics


def headline(results: CellTable, degradation: str) -> str:
    """The measure of the plot, the captions and the table by image."""
    return next(iter(shown_metrics(results, degradation)), "snr")


def heading(metric: str) -> str:
    return COLUMNS[metric].heading if metric in COLUMNS else metric


def caption(results: CellTable, degradation: str, image: str, method: str) -> str:
    """The score of a picture, if it has one."""
    cells = results.select(degradation=degradation, image=image, method=method, seed=0)
    forms = {"snr": "SNR {:.2f} dB", "cartoon_psnr": "cartoon {:.2f} dB"}
    forms |= {"correlation": "correlation {:.3f}"}
    shown = shown_metrics(results, degradation)
    values = ((form, c.value(m)) for m, form in forms.items() if m in shown for c in cells)
    return next((form.format(x) for form, x in values if x is not None and math.isfinite(x)), "")


def best_method(results: CellTable, metric: str, **fields: object) -> str | None:
    """The method with the best mean. None if there is no contest, or only one image to judge by."""
    means = {name: results.mean(metric, method=name, **fields) for name in results.closeness}
    scores = {name: mean[0] for name, mean in means.items() if mean}
    images = {c.image for c in results.select(**fields) if c.value(metric) is not None}
    if len(scores) < 2 or len(images) < 2 or not all(map(math.isfinite, scores.values())):
        return None
    return max(scores.keys() - {INPUT}, key=lambda name: (scores[name], name))


def lead_column(results: CellTable, leader: str, metric: str, **fields: object) -> list[str]:
    """The lead of one method over each row, with the images on which it is ahead."""
    texts = []
    for name in results.closeness:
        lead = None if name == leader else results.lead(leader, name, metric, **fields)
        texts.append("–" if lead is None else f"{lead}, ahead on {lead.wins} of {lead.images}")
    return texts


def image_table(results: CellTable, degradation: str) -> Table:
    """The first measure, with a row for each image, or for those at both ends if there are many."""
    images, metric = defaultdict(list), headline(results, degradation)
    for cell in results.select(degradation=degradation):
        images[cell.image].append(cell)
    note = "; ".join(f"{name}: {closeness}" for name, closeness in results.closeness.items())
    names = list(images)
    if len(names) > _MOST_ROWS:
        names.sort(key=lambda name: _typical(images[name], metric))
        note = (
            f"Of {len(names):,} images, these are the {_AT_EACH_END} with the lowest mean over the "
            f"methods and the {_AT_EACH_END} with the highest; cells.csv has all. {note}"
        )
        del names[_AT_EACH_END:-_AT_EACH_END]
    rows = [[name, *column(replace(results, cells=images[name]), metric)] for name in names]
    title = f"{degradation}: {heading(metric)} by image"
    numeric = range(1, len(results.closeness) + 1)
    return Table(title, ["Image", *results.closeness], rows, numeric, f"{note}.")


def _typical(cells: list[Cell], metric: str) -> float:
    """An image on which no method has a score comes first."""
    values = [x for c in cells if c.method != INPUT and (x := c.value(metric)) is not None]
    return sum(values) / len(values) if values else -math.inf


def tuning_table(results: CellTable) -> Table:
    rows = [
        [degradation, method, describe_options(options), results.closeness[method]]
        for degradation, chosen in results.tuned.items()
        for method, options in chosen.items()
    ]
    headings = ["Degradation", "Method", "Options", IMPLEMENTATION]
    return Table("Tuned options", headings, rows, range(0))


def failure_table(results: CellTable) -> Table:
    failures = Counter((c.degradation, c.method, c.error) for c in results.select(status="failed"))
    rows = [
        [degradation, method, str(count), error, results.closeness[method]]
        for (degradation, method, error), count in failures.most_common(_MOST_ROWS)
    ]
    headings = ["Degradation", "Method", "Cells", "Error", IMPLEMENTATION]
    rest = len(failures) - len(rows)
    note = f"cells.csv has these and {rest:,} other errors." if rest else ""
    return Table("Failures", headings, rows, range(2, 3), note)


def method_table(results: CellTable, title: str, columns: dict[str, list[str]], note: str) -> Table:
    """A row for each method, ending in how its implementation relates to its source."""
    rows = zip(results.closeness, *columns.values(), results.closeness.values(), strict=True)
    headings = ["Method", *columns, IMPLEMENTATION]
    return Table(title, headings, list(rows), range(1, len(columns) + 1), note)


def column(results: CellTable, metric: str, **fields: object) -> list[str]:
    """One measure of every method as text, with the best in bold."""
    means = {name: results.mean(metric, method=name, **fields) for name in results.closeness}
    numbers = [mean[0] for mean in means.values() if mean]
    _, digits, ranked, lower_is_better = COLUMNS.get(metric) or _own_column(metric, numbers)
    best = (min if lower_is_better else max)((round(x, digits) for x in numbers), default=None)
    texts = []
    for name, mean in means.items():
        if mean is None:
            statuses = {cell.status for cell in results.select(method=name, **fields)}
            unmeasured = "n/a" if "unsupported" in statuses else "–"
            texts.append("failed" if "failed" in statuses else unmeasured)
        else:
            text = " ± ".join(f"{number:.{digits}f}" for number in mean if number is not None)
            texts.append(Best(text) if ranked and round(mean[0], digits) == best else text)
    return texts


def _own_column(name: str, numbers: list[float]) -> Column:
    """Four significant digits, and nothing in bold, since which way is better is not known."""
    largest = max((abs(x) for x in numbers if math.isfinite(x)), default=0) or 1
    return Column(name, max(3 - math.floor(math.log10(largest)), 0), ranked=False)


def describe_options(options: dict[str, object]) -> str:
    return ", ".join(f"{option} {value}" for option, value in options.items()) or "its defaults"
