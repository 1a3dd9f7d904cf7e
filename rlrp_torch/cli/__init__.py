"""The `rlrp` command. Only the chosen command's module is imported, so help comes at once."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from rlrp_torch import __version__
from rlrp_torch._support.messages import any_letter_printable, describe, note

COMMANDS = {
    "decompose": "split images into cartoon and texture, and restore them",
    "degrade": "add noise, holes or blur to images, to make test inputs",
    "demo": "split and restore bundled photographs, and draw the result",
    "train": "train an unrolled network",
    "compare": "score methods against each other, and write tables",
    "check": "compare a GPU's results with the CPU's",
}


@any_letter_printable()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 1 after an error, or 130 after Ctrl-C."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    command = _parser().parse_args(arguments[:1] or ["--help"]).command
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
            status: int = importlib.import_module(f"{__name__}.{command}").main(arguments[1:])
            return status
    except KeyboardInterrupt:
        note("interrupted")
        return 130
    except (ValueError, OSError, MemoryError) as error:
        if os.environ.get("RLRP_DEBUG"):
            raise
        note(f"error: {describe(error)}")
        return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rlrp",
        description="Cartoon-texture decomposition of noisy, masked or blurred images.",
        epilog="`rlrp COMMAND --help` lists the options of a command.",
    )
    parser.add_argument("--version", action="version", version=f"rlrp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser
