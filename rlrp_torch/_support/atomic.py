"""Write a file so that its final name holds all of it or nothing."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

_TEMPORARY = re.compile(r"\.(?P<final>.+)\.[0-9a-f]{8}\.partial(\.[^.]*)?")


@contextmanager
def atomic_path(final: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Give a hidden path to write to, and move it to `final` if the block succeeds.

    The path has the same suffix, for writers that choose a format by it. Missing folders are made.
    """
    final = Path(final)
    if not overwrite and os.path.lexists(final):
        raise _exists(final)
    final.parent.mkdir(parents=True, exist_ok=True)
    temporary = final.with_name(f".{final.name}.{os.urandom(4).hex()}.partial{final.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())  # Some file systems report a full disk only now.
        if overwrite:
            temporary.replace(final)
        else:
            _move_unless_taken(temporary, final)
    except OSError as error:
        if error.errno is not None and str(error.filename or temporary) == str(temporary):
            raise OSError(error.errno, error.strerror, str(final)) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


def remove_leftovers(folder: Path, finals: Collection[str]) -> None:
    """Delete what a killed process left while writing any of the file names `finals`."""
    for path in folder.glob(".*.partial*"):
        match = _TEMPORARY.fullmatch(path.name)
        if match and match["final"] in finals:
            path.unlink(missing_ok=True)


def _move_unless_taken(temporary: Path, final: Path) -> None:
    try:
        os.link(temporary, final)  # Unlike a rename, this fails if another writer came first.
    except OSError:
        if os.path.lexists(final):
            raise _exists(final) from None
        temporary.replace(final)  # FAT and some network drives have no hard links.


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists already; choose another name, or ask to overwrite it")
