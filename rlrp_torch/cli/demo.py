"""`rlrp demo`: split bundled photographs, clean and degraded, and draw the result."""

import itertools
import time
from pathlib import Path

from rlrp_torch._support.messages import say
from rlrp_torch.cli.options import command_parser

_DESCRIPTION = """Split a bundled photograph into its cartoon and its own texture. Then degrade
photographs three ways, restore and split them, print the scores and draw a figure. Nothing is
downloaded."""
# The photograph, the top and the left of its crop, and its degradation.
_CASES = {
    "a clean photograph": ("coffee", 144, 0, "none"),
    "heavy-tailed noise": ("chelsea", 30, 90, "student-t:0.1"),
    "missing pixels": ("chelsea", 30, 90, "student-t:0.02,keep=0.6,mask=scratches"),
    "out of focus": ("coffee", 144, 0, "student-t:0.005,blur=disk:3"),
}
_SIZE = (256, 320)


def main(argv: list[str]) -> int:
    parser = command_parser("demo", _DESCRIPTION)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=Path(),
        metavar="PATH",
        help="the figure, or a folder in which it takes the first free name of demo.png, "
        "demo-2.png, ... (default: this folder)",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--model", metavar="FILE", help="pretrained (the default) or a model file")
    add("--classical", action="store_true", help="use the classical solver, and no network")
    add = parser.add_argument
    add("--overwrite", action="store_true", help="replace the figure if it exists")
    arguments = parser.parse_args(argv)
    model = None if arguments.classical else arguments.model or "pretrained"
    _figure_path(arguments.output, arguments.overwrite)  # Refuse a taken name before the work.
    _show(arguments.output, arguments.overwrite, model)
    return 0


def _figure_path(output: Path, overwrite: bool) -> Path:
    if output.is_dir() or not output.suffix:
        names = (f"demo{f'-{number}' if number > 1 else ''}.png" for number in itertools.count(1))
        return next(output / name for name in names if overwrite or not (output / name).exists())
    if output.exists() and not overwrite:
        raise FileExistsError(f"{output} exists; pass --overwrite, or choose another name")
    return output


def _show(output: Path, overwrite: bool, model: str | None) -> None:
    import torch

    from rlrp_torch.auto.automatic import Automatic
    from rlrp_torch.figures import panels, save_figure
    from rlrp_torch.metrics import psnr, snr
    from rlrp_torch.simulation.degradation import Degradation
    from rlrp_torch.simulation.samples import sample_image
    from rlrp_torch.unrolled.pretrained import load_method

    method = Automatic() if model is None else load_method(model)
    say(f"{'':24}{'SNR, dB':>16}{'PSNR, dB':>16}{'iterations':>12}{'seconds':>9}")
    rows = []
    for name, (photograph, top, left, recipe) in _CASES.items():
        clean = sample_image(photograph)[:, top : top + _SIZE[0], left : left + _SIZE[1]]
        observed, operator = Degradation.parse(recipe)(clean, seed=0)
        start = time.perf_counter()
        with torch.no_grad():
            parts = method(observed, operator)
        seconds = time.perf_counter() - start
        row, scores = {"input": observed, "restored": parts.restored}, ""
        if recipe != "none":
            snrs, psnrs = ([float(f(clean, x)) for x in row.values()] for f in (snr, psnr))
            scores = "".join(f"{f'{a:.1f} -> {b:.1f}':>16}" for a, b in (snrs, psnrs))
            row = {
                f"{title}, SNR {x:.1f} dB": row[title] for title, x in zip(row, snrs, strict=True)
            }
        say(f"{name:24}{scores:32}{int(parts.iterations):12}{seconds:9.1f}")
        rows.append(row | {"cartoon": parts.cartoon, "texture × 2": 0.5 + 2 * parts.texture})
    path = _figure_path(output, overwrite)
    save_figure(panels(rows, labels=list(_CASES)), path, overwrite=overwrite)
    say(f"The figure is {path}")
