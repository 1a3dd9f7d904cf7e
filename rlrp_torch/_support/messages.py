"""One-line messages on standard error."""

import sys
from pathlib import Path


def note(message: str) -> None:
    """Print a line without breaking a progress bar."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        tqdm.write(f"rlrp: {message}", file=sys.stderr)
    else:
        sys.stderr.write(f"rlrp: {message}\n")


def describe(error: BaseException) -> str:
    """The cause of an error in one line."""
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(line.strip() for line in str(error).splitlines()) or type(error).__name__


def note_failure(path: Path, error: BaseException) -> None:
    """Say why a file failed, naming it once."""
    cause = describe(error)
    note(f"error: {cause}" if cause.startswith(f"{path}:") else f"error: {path}: {cause}")
