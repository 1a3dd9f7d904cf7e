"""The flags that the paper's experiments share."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    add = flags.add_argument
    add("--data", type=Path, metavar="DIR", help="see docs/data.md (default: bundled images)")
    add("--quick", action="store_true", help="tiny images and few runs, to check the script")
    add("--output", type=Path, default=Path("runs/paper"), metavar="DIR", help="for the results")
    return flags


def comparing_parser(description: str | None) -> argparse.ArgumentParser:
    """With the flags of the scripts that run `compare`."""
    flags = parser(description)
    add = flags.add_argument
    add("--work", type=Path, default=Path("runs/paper"), metavar="DIR", help="for journals, pages")
    add("--methods", nargs="+", metavar="NAME", help="keep only these rows")
    add("--redo", nargs="+", default=[], metavar="NAME", help="compute these rows again")
    add("--seeds", type=int, default=1, help="observations of each image")
    return flags


def chosen(names: Sequence[str], options: argparse.Namespace) -> list[str]:
    return [name for name in names if options.methods is None or name in options.methods]
