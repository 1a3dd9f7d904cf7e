"""`rlrp demo`: degrade a bundled photograph three ways, restore it, and draw the result."""

import itertools
import time
from pathlib import Path

from rlrp_torch.cli.options import command_parser

_DESCRIPTION = """Add a tartan to a bundled photograph, degrade it three ways, restore and decompose
it, print the scores and draw a figure. Nothing is downloaded."""
_CASES = {
    "heavy-tailed noise": "student-t:0.1",
    "missing pixels": "student-t:0.02,keep=0.6,mask=scratches",
    "out of focus": "student-t:0.005,blur=disk:3",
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
    add("--model", metavar="FILE", help="pretrained, pretrained-quick or a model file")
    add("--overwrite", action="store_true", help="replace the figure if it exists")
    arguments = parser.parse_args(argv)
    _show(_figure_path(arguments.output, arguments.overwrite), arguments.model)
    return 0


def _figure_path(output: Path, overwrite: bool) -> Path:
    if output.is_dir() or not output.suffix:
        names = (f"demo{f'-{number}' if number > 1 else ''}.png" for number in itertools.count(1))
        return next(output / name for name in names if overwrite or not (output / name).exists())
    if output.exists() and not overwrite:
        raise FileExistsError(f"{output} exists; pass --overwrite, or choose another name")
    return output


def _show(path: Path, model: str | None) -> None:
    import torch

    from rlrp_torch.figures import panels, save_figure
    from rlrp_torch.metrics import psnr, snr
    from rlrp_torch.simulation.degradation import Degradation
    from rlrp_torch.simulation.samples import printed_cloth
    from rlrp_torch.solvers.automatic import Automatic
    from rlrp_torch.unrolled.by_name import load_method

    method = Automatic(colour="coupled") if model is None else load_method(model)
    clean = printed_cloth(*_SIZE)
    print(f"{'':24}{'SNR, dB':>16}{'PSNR, dB':>16}{'iterations':>12}{'seconds':>9}")
    rows = []
    for name, recipe in _CASES.items():
        observed, operator = Degradation.parse(recipe)(clean, seed=0)
        start = time.perf_counter()
        with torch.no_grad():
            parts = method(observed, operator)
        seconds = time.perf_counter() - start
        snrs, psnrs = (
            [float(f(clean, x)) for x in (observed, parts.restored)] for f in (snr, psnr)
        )
        scores = "".join(f"{f'{a:.1f} -> {b:.1f}':>16}" for a, b in (snrs, psnrs))
        print(f"{name:24}{scores}{int(parts.iterations):12}{seconds:9.1f}", flush=True)
        rows.append(
            {
                f"input, SNR {snrs[0]:.1f} dB": observed,
                f"restored, {snrs[1]:.1f} dB": parts.restored,
                "cartoon": parts.cartoon,
                "texture × 2": 0.5 + 2 * parts.texture,
            }
        )
    save_figure(panels(rows, labels=list(_CASES)), path, overwrite=True)
    print(f"The figure is {path}")
