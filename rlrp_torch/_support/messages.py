"""Everything that a command prints: results on standard output, and remarks on standard error."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO


def say(text: str) -> None:
    """Print a result."""
    show(text, sys.stdout)


def note(message: str) -> None:
    """Print a remark, a warning or an error."""
    show(f"rlrp: {message}", sys.stderr)


@contextmanager
def any_letter_printable() -> Iterator[None]:
    """Spell out what the streams' encoding lacks, as a Windows code page lacks most letters."""
    with ExitStack() as undo:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                undo.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="backslashreplace")
        yield


def show(text: str, stream: TextIO) -> None:
    """At once, and without breaking a progress bar. The work goes on if nobody reads any more."""
    try:
        if stream.isatty():
            from tqdm import tqdm

            tqdm.write(text, file=stream)
        else:
            stream.write(f"{text}\n")
        stream.flush()
    except BrokenPipeError:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def describe(error: BaseException) -> str:
    """The cause of an error in one line."""
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    cause = " ".join(line.strip() for line in str(error).splitlines())
    return cause or ("out of memory" if isinstance(error, MemoryError) else type(error).__name__)
