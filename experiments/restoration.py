"""Restoration and the split on the fixed cases, and restoration under other degradations.

Writes one Markdown file for each table. A second run takes from its journal whatever has
not changed. Without --data it runs in seconds, on tiny bundled images.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from experiments import datasets
from rlrp_torch.comparison import Results, compare
from rlrp_torch.comparison.entrants import method_names
from rlrp_torch.comparison.formats import Table
from rlrp_torch.comparison.report import replace_file
from rlrp_torch.comparison.tables import column
from rlrp_torch.operators import Identity, Operator

NETWORKS = ("CNN", "pretrained")
ROWS = ("RLRP", "RLRP-local", "robust-BM3D", *NETWORKS)
# No score here needs the split that would follow BM3D.
_SETTINGS: dict[str, dict[str, Any]] = {"robust-BM3D": {"options": {"texture": 0}}}
CONDITIONS = {
    "Student-t 0.03": "student-t:0.03",
    "Student-t 0.2": "student-t:0.2",
    "Cauchy 0.1": "cauchy:0.1",
    "Cauchy 0.1, unclipped": "cauchy:0.1,clip=no",
    "Generalised error 0.1": "ged:0.1",
    "Gaussian 0.1": "gaussian:0.1",
    "Salt and pepper, 20 %": "salt-and-pepper:0.2",
    "Colour, Student-t 0.1": "student-t:0.1",
    "60 % missing, Student-t 0.1": "student-t:0.1,keep=0.4",
    "4 × 4 blur, Student-t 0.01": "student-t:0.01,blur=mean:4",
    "4 × 4 blur, Student-t 0.1": "student-t:0.1,blur=mean:4",
}
_EVERY = 4


def suite_noise(images: Sequence[Tensor]) -> Callable[[Tensor, int], tuple[Tensor, Operator]]:
    """The fixed cases' degradation, in which an image's position seeds its noise."""

    def degrade(clean: Tensor, _seed: int) -> tuple[Tensor, Operator]:
        pixels = clean.flatten()
        position = [torch.equal(image.flatten(), pixels) for image in images].index(True)
        return datasets.noisy(clean, seed=position), Identity()

    return degrade


def run(
    options: argparse.Namespace, rows: Sequence[str], part: str, *arguments: Any, **settings: Any
) -> Results:
    names = [row for row in rows if row in options.methods]
    methods = [{"name": name, "method": name, **_SETTINGS.get(name, {})} for name in names]
    redo = [name for name in options.redo if name in names]
    output = options.work / part
    return compare(methods, *arguments, output=output, redo=redo, pictures=0, **settings)


def table(title: str, results: Results, columns: dict[str, list[str]], note: str = "") -> Table:
    rows = list(zip(results.closeness, *columns.values(), strict=True))
    return Table(title, ["Method", *columns], rows, range(1, len(columns) + 1), note)


def restoration(options: argparse.Namespace) -> Table:
    suite = datasets.restoration_images(options.data)
    groups = {
        "Suite": suite,
        "Barbara": {"Barbara": datasets.barbara(options.data)},
        "Boy": {"Boy": datasets.boy(options.data)},
    }
    results = {
        name: run(options, ROWS, name, images, {"noisy": suite_noise(list(images.values()))})
        for name, images in groups.items()
    }
    columns = {name: column(result, "snr") for name, result in results.items()}
    return table("SNR in dB under Student-t noise", results["Suite"], columns)


def split(options: argparse.Namespace) -> Table:
    pairs = datasets.split_pairs(options.data)
    degradations = {"Clean": "none", "Noisy": suite_noise([image for image, _ in pairs])}
    rows = [row for row in ROWS if "BM3D" not in row]
    images = {f"pair {number}": pair for number, pair in enumerate(pairs)}
    results = run(options, rows, "split", images, degradations)
    columns = {name: column(results, "cartoon_psnr", degradation=name) for name in degradations}
    return table("PSNR of the cartoon in dB", results, columns)


def conditions(options: argparse.Namespace) -> Table:
    """Every method runs with its defaults."""
    rows = []
    for number, (name, recipe) in enumerate(CONDITIONS.items()):
        colour = name.startswith("Colour")
        suite = list(datasets.restoration_images(options.data, colour=colour).items())
        kodak = [item for item in suite if item[0].startswith("kodak")] or suite[-1:]
        results = run(
            options,
            ("RLRP", *NETWORKS),
            f"condition-{number}",
            dict(kodak if colour else suite[::_EVERY]),
            {name: recipe},
        )
        rows.append([name, *column(results, "snr")])
    names = list(results.closeness)
    return Table("SNR in dB", ["Degradation", *names], rows, range(1, len(names) + 1))


def clean(options: argparse.Namespace) -> Table:
    """How little a method harms images that need no restoring."""
    images = datasets.restoration_images(options.data)
    results = run(options, ("RLRP", *NETWORKS), "clean", images, "none")
    rows = []
    for name in list(results.closeness)[1:]:
        scores = torch.tensor([cell.psnr for cell in results.select(method=name)])
        rows.append([name, f"{scores.min():.1f}", f"{scores.median():.1f}"])
    title = "PSNR in dB of the restored image against a clean input"
    return Table(title, ["Method", "Worst", "Median"], rows, range(1, 3))


TABLES = {make.__name__: make for make in (restoration, split, conditions, clean)}


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    add = flags.add_argument
    add("--data", type=Path, metavar="DIR", help="see docs/data.md (default: bundled images)")
    add("--output", type=Path, default=Path("runs/restoration"), metavar="DIR", help="for tables")
    add("--work", type=Path, default=Path("runs/restoration"), metavar="DIR", help="for journals")
    add("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    installed = [row for row in ROWS if row in method_names()]
    add("--methods", nargs="+", choices=ROWS, default=installed)
    add("--redo", nargs="+", choices=ROWS, default=[], help="compute these rows again")
    options = flags.parse_args(argv)
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.tables:
        text = TABLES[name](options).markdown()
        replace_file(options.output / f"{name}.md", text)
        print(text, flush=True)


if __name__ == "__main__":
    main()
