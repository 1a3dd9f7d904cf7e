"""One-line messages on standard error."""

import sys


def note(message: str) -> None:
    """Print a line without breaking a progress bar."""
    from tqdm import tqdm

    tqdm.write(f"rlrp: {message}", file=sys.stderr)


def describe(error: BaseException) -> str:
    """The cause of an error in one line."""
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__
