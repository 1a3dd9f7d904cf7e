"""The flags that both benchmarks take."""

import argparse
from pathlib import Path

from rlrp_torch._support.devices import choose_device


def parse(flags: argparse.ArgumentParser, argv: list[str] | None, name: str) -> argparse.Namespace:
    """Adds `command`, which repeats the run, and `stem`, its results' path without a suffix."""
    add = flags.add_argument
    add("--device", default="cpu", help="cpu, cuda, cuda:1 or mps (default: cpu)")
    add("--quick", action="store_true", help="tiny images, to check the script")
    add("--output", type=Path, default=Path("runs"), metavar="DIR", help="for the results")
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
    options.stem = options.output / name
    return options
