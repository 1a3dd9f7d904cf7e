"""Flags that several commands share. Nothing here imports torch."""

import argparse
import math
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from rlrp_torch.files.formats import MAX_PIXELS

BLUR_HELP = (
    "a kernel: mean:SIZE, gaussian:SIGMA, disk:RADIUS, motion:LENGTH:DEGREES, a text, image, "
    '.npy or .mat file, or typed rows such as "1 2 1; 2 4 2; 1 2 1"; it is scaled to sum to 1'
)
_SUPPOSED = "1, 255, 4095 or 65535, by its values"


def command_parser(name: str, description: str) -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a flag is added.
    return argparse.ArgumentParser(f"rlrp {name}", description=description, allow_abbrev=False)


def add_file_options(
    parser: argparse.ArgumentParser, *, white: str = _SUPPOSED
) -> "argparse._ArgumentGroup":
    files = parser.add_argument_group("files")
    add = files.add_argument
    add(
        "inputs",
        nargs="+",
        type=Path,
        metavar="IN",
        help="image files, folders of them, or data.mat:name",
    )
    add("-o", "--output", required=True, type=Path, metavar="DIR", help="the folder to write to")
    add("-r", "--recursive", action="store_true", help="go into subfolders, and mirror them in DIR")
    add(
        "--format",
        choices=["png", "tif", "npy"],
        help="default: the input's if it is TIFF or .npy; else PNG, or TIFF if PNG cannot hold it",
    )
    add("--float", action="store_true", help="write 32-bit floats, neither rounded nor clipped")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add_reading_options(files, white=white)
    files.set_defaults(max_pixels=MAX_PIXELS)
    return files


def add_reading_options(group: "argparse._ActionsContainer", *, white: str = _SUPPOSED) -> None:
    add = group.add_argument
    add("--nodata", type=float, metavar="VALUE", help="the stored value that marks a void")
    add(
        "--white",
        type=float,
        metavar="VALUE",
        help=f"the value that is white in a file of floats or 32-bit integers (default: {white})",
    )
    add(
        "--max-pixels",
        type=count,
        metavar="N",
        help=f"refuse a file with more pixels (default: {MAX_PIXELS:,})",
    )


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sharing the work out, with rlrp-torch[dask]")
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=count, metavar="N", help="start this many processes on this machine")
    add("--scheduler", metavar="ADDRESS", help="use a running Dask cluster: tcp://HOST:PORT")


def executor_from(flags: dict[str, Any]) -> AbstractContextManager[Executor | None]:
    """Take the cluster's flags out of `flags`, and give what they ask for."""
    from rlrp_torch.parallel.cluster import dask_executor

    return dask_executor(flags.pop("workers", None), flags.pop("scheduler", None))


def count(text: str) -> int:
    """A whole number that is not negative, also as 1e9 or 1,000."""
    number = float(text.replace(",", ""))
    if not 0 <= number < math.inf or number % 1:
        raise ValueError(text)
    return int(number)
