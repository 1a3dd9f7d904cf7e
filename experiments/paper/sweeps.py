"""SNR of the paper's methods over a range of noises, as a plot and as a table."""

import argparse
from collections.abc import Mapping

from matplotlib.figure import Figure

from experiments.paper import arguments, protocol
from experiments.paper.images import figure_images
from rlrp_torch.comparison import Results, compare
from rlrp_torch.comparison.plots import figure_bytes
from rlrp_torch.comparison.report import replace_file
from rlrp_torch.comparison.tables import column, method_table

SIZE, QUICK_SIZE = 128, 24
_MARKERS = ".osv^<>D*XPh"


def run(
    name: str, recipes: Mapping[str, str], axis: str, options: argparse.Namespace, *, lines: bool
) -> None:
    """Every method has its automatic weights; RLRP and CLRP also run at the paper's fixed ones."""
    rows: dict[str, object] = {method: method for method in protocol.METHODS}
    for method in ("CLRP", "RLRP"):
        rows[f"{method}, paper's settings"] = protocol.at_paper_settings(method, "denoise")
    size = QUICK_SIZE if options.quick else SIZE
    images = figure_images(options.data, size)
    results = compare(
        {method: rows[method] for method in arguments.chosen(list(rows), options)},
        images,
        recipes,
        seeds=options.seeds,
        redo=options.redo,
        pictures=0,
        output=options.work / name,
    )
    note = f"SNR in dB on central crops of {size} × {size}, untuned. Seeds: {options.seeds}."
    tables = []
    for image in images:
        columns = {key: column(results, "snr", image=image, degradation=key) for key in recipes}
        tables.append(method_table(results, f"{image}: {axis.lower()}", columns, note).markdown())
    replace_file(options.output / f"{name}.md", "\n".join(tables))
    figure = _plot(results, list(images), axis, lines)
    replace_file(options.output / f"{name}.png", figure_bytes(figure, "png"))


def _plot(results: Results, images: list[str], axis: str, lines: bool) -> Figure:
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    names = results.degradations
    for axes, image in zip(figure.subplots(1, len(images)), images, strict=True):
        for index, method in enumerate(results.closeness):
            means = [results.mean(method=method, image=image, degradation=key) for key in names]
            beside = 0.06 * (index - len(results.closeness) / 2)
            axes.plot(
                [float(key) if lines else place + beside for place, key in enumerate(names)],
                [mean[0] if mean else float("nan") for mean in means],
                marker=_MARKERS[index],
                markersize=5,
                linestyle=("--" if "paper" in method else "-") if lines else "",
                color="black" if index == 0 else f"C{index - 1}",
                label=method,
            )
        if not lines:
            axes.set_xticks(range(len(names)), names)
        axes.set(title=image, xlabel=axis, ylabel="SNR (dB)")
        axes.grid(color="0.9")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
