"""Plots of a comparison."""

import io
import math

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rlrp_torch.comparison.cells import INPUT
from rlrp_torch.comparison.results import Results
from rlrp_torch.comparison.tables import heading, headline


def score_plot(results: Results) -> Figure:
    """For each degradation, each method's first measure and the time that it took."""
    count, rows = len(results.degradations), len(results.closeness)
    figure = Figure(figsize=(8, count * (1.1 + 0.24 * rows)), layout="constrained")
    panels = figure.subplots(count, 2, sharey=True, squeeze=False, width_ratios=(3, 2))
    for (quality, time), degradation in zip(panels, results.degradations, strict=True):
        quality.set_title(degradation, loc="left", parse_math=False)
        metric = headline(results, degradation)
        _dots(quality, results, metric, degradation)
        _dots(time, results, "seconds", degradation)
        quality.set_xlabel(heading(metric), parse_math=False)
        time.set_xlabel("Seconds per image")
        time.set_xlim(left=0)
        quality.set_yticks(range(rows), list(results.closeness), parse_math=False)
        quality.set_ylim(rows - 0.5, -0.5)
    return figure


def figure_bytes(figure: Figure, kind: str, dpi: float = 110) -> bytes:
    file = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # Publishers refuse the default, Type 3.
        figure.savefig(file, format=kind, dpi=dpi)
    return file.getvalue()


def _dots(axes: Axes, results: Results, metric: str, degradation: str) -> None:
    for row, method in enumerate(results.closeness):
        mean = results.mean(metric, method=method, degradation=degradation)
        if mean is not None and math.isfinite(mean[0]):
            colour = "grey" if method == INPUT else "tab:blue"
            axes.errorbar(mean[0], row, xerr=mean[1], fmt="o", color=colour, capsize=3)
    axes.grid(color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
