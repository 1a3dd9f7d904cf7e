"""The flags that both benchmarks take."""

import argparse
from pathlib import Path

from rlrp_torch.cli.folders.ranks import choose_device

_RESULTS = Path("experiments/results")


def parse(flags: argparse.ArgumentParser, argv: list[str] | None, name: str) -> argparse.Namespace:
    """Adds `command`, which repeats the run, and `stem`, its results' path without a suffix."""
    add = flags.add_argument
    add("--device", default="cpu", help="cpu, cuda, cuda:1 or mps (default: cpu)")
    add("--quick", action="store_true", help="tiny images, to check the script; writes to runs/")
    add("--output", type=Path, metavar="DIR", help=f"for the results (default: {_RESULTS})")
    options = flags.parse_args(argv)
    try:
        options.device = choose_device(options.device)
    except ValueError as error:
        flags.error(str(error))
    options.command = f"python -m experiments.{name}"
    # Each kind of run has its own files, so that none replaces another's figures.
    if options.device.type != "cpu":
        options.command += f" --device {options.device}"
        name += f"-{options.device.type}"
    if options.quick:
        options.command += " --quick"
        name += "-quick"
    options.stem = (options.output or (Path("runs") if options.quick else _RESULTS)) / name
    return options
