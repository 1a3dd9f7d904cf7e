"""One of the paper's four tables, two ways: at its settings, and with every method tuned."""

import argparse
from collections.abc import Sequence
from dataclasses import replace

from experiments import datasets
from experiments.paper import arguments, protocol
from experiments.paper.images import label, paper_image
from experiments.paper.protocol import Group
from experiments.rows import restores, restoring
from rlrp_torch.comparison import Results, compare
from rlrp_torch.comparison.entrants import method_names
from rlrp_torch.comparison.formats import Table
from rlrp_torch.comparison.report import replace_file
from rlrp_torch.comparison.tables import column, describe_options, method_table
from rlrp_torch.simulation.crop import centre

_BESIDE_PRINTED = {"snr": "SNR (dB)", "ssim": "SSIM", "iterations": "Iterations"}
_QUICK = {"size": 24, "trials": 2, "tuning_images": 1, "tuning_size": 24}


def run(name: str, groups: Sequence[Group], argv: Sequence[str] | None) -> None:
    """Write NAME.paper.md and NAME.tuned.md. Without --data, the run is quick."""
    parser = arguments.comparing_parser(f"The paper's {name} table.")
    add = parser.add_argument
    add("--only", choices=("paper", "tuned"), help="make only one of the two tables")
    add("--size", type=int, default=128, help="side of the scored crops in the tuned table")
    add("--trials", type=int, default=10, help="settings that each method may try")
    add("--tuning-images", type=int, default=3, help="how many held-out crops they are tried on")
    add("--tuning-size", type=int, default=80, help="side of those crops")
    options = parser.parse_args(argv)
    if options.quick or options.data is None:
        vars(options).update(_QUICK, quick=True)
    for way, make in (("paper", at_paper_settings), ("tuned", tuned)):
        if options.only in (None, way):
            text = "\n".join(table.markdown() for table in make(name, groups, options))
            replace_file(options.output / f"{name}.{way}.md", text)
            print(text)


def at_paper_settings(
    name: str, groups: Sequence[Group], options: argparse.Namespace
) -> list[Table]:
    printed, tables = protocol.printed(name), []
    for index, group in enumerate(groups):
        images = {
            image: paper_image(options.data, image, half=group.half, grey=group.grey)
            for image in group.images
        }
        methods = arguments.chosen(protocol.METHODS, options)
        if any(len(pixels) > 1 for pixels in images.values()):
            # As in the paper: OMY is published for grey images, and slow at these settings.
            methods = [method for method in methods if method != "OMY"]
        results = compare(
            [*map(group.method, methods)],
            images,
            {name: group.recipe(options.data)},
            size=options.size if options.quick else None,
            seeds=options.seeds,
            redo=[method for method in options.redo if method in methods],
            output=options.work / name / f"paper-{index}",
        )
        for image, pixels in images.items():
            columns = {}
            for metric, heading in _BESIDE_PRINTED.items():
                columns[heading] = column(results, metric, image=image)
                columns[f"{heading.split()[0]} printed"] = [
                    printed.get((image, method), {}).get(metric, "–")
                    for method in results.closeness
                ]
            columns["CPU seconds"] = column(results, "cpu_seconds", image=image)
            shape = " × ".join(
                map(str, centre(pixels, options.size if options.quick else None).shape)
            )
            title = f"{label(options.data, image)}, {shape}, {_shown(group, options)}"
            tables.append(method_table(results, title, columns, ""))
    tables[-1] = replace(tables[-1], note=_timing(results, options))
    return tables


def tuned(name: str, groups: Sequence[Group], options: argparse.Namespace) -> list[Table]:
    rows = [name for name in method_names() if name in protocol.METHODS or restores(name)]
    tables, methods = [], arguments.chosen(rows, options)
    held_out = datasets.tuning_images(options.data, options.tuning_images, options.tuning_size)
    for index, recipe in enumerate(dict.fromkeys(group.recipe(options.data) for group in groups)):
        alike = [group for group in groups if group.recipe(options.data) == recipe]
        images = {
            image: centre(paper_image(options.data, image, half=g.half, grey=g.grey), options.size)
            for g in alike
            for image in g.images
        }
        results = compare(
            [*map(restoring, methods)],
            images,
            {name: recipe},
            tune_on={key: centre(image, options.tuning_size) for key, image in held_out.items()},
            trials=options.trials,
            seeds=options.seeds,
            redo=[method for method in options.redo if method in methods],
            output=options.work / name / f"tuned-{index}",
        )
        columns = {label(options.data, i): column(results, "snr", image=i) for i in images}
        means = {"snr": "Mean SNR", "ssim": "SSIM", "iterations": "Iterations"}
        for metric, heading in {**means, "cpu_seconds": "CPU seconds"}.items():
            columns[heading] = column(results, metric)
        chosen = results.tuned.get(name, {})
        columns["Tuned factors"] = [
            describe_options(chosen[row]) if row in chosen else "–" for row in results.closeness
        ]
        note = (
            f"SNR in dB on central crops of {options.size} × {options.size}. Every method with "
            f"weights had {options.trials} trials on {len(held_out)} held-out grey crops of "
            f"{options.tuning_size} × {options.tuning_size}. {_timing(results, options)}"
        )
        tables.append(method_table(results, _shown(alike[0], options), columns, note))
    return tables


def _shown(group: Group, options: argparse.Namespace) -> str:
    return group.degradation.format(mask="mask3.bmp" if options.data else "scratches")


def _timing(results: Results, options: argparse.Namespace) -> str:
    threads = " or ".join(sorted({str(cell.threads) for cell in results.cells if cell.threads}))
    return f"Seeds: {options.seeds}. CPU seconds are per image; threads: {threads}."
