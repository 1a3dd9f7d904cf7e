"""Write a file so that its final name holds all of it or nothing, and one run at a time."""

import errno
import hashlib
import os
import re
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

PathLike = str | os.PathLike[str]

_TEMPORARY = re.compile(r"\.(?P<final>.+)\.[0-9a-f]{8}\.partial(\.[^.]*)?")
# Bytes. Hidden names stay within the 143 that the strictest usual file system allows.
_LONGEST_NAME, _LONGEST_SUFFIX = 100, 16
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def atomic_path(final: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Give a hidden path to write to, and move it to `final` if the block succeeds.

    The path has the same suffix, for writers that choose a format by it. Missing folders are made.
    """
    final = Path(final)
    if not overwrite:
        _check_free(final)
    final.parent.mkdir(parents=True, exist_ok=True)
    suffix = final.suffix if len(os.fsencode(final.suffix)) <= _LONGEST_SUFFIX else ""
    temporary = final.with_name(f".{_short(final.name)}.{os.urandom(4).hex()}.partial{suffix}")
    try:
        with errors_name(final, temporary):
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())  # Some file systems report a full disk only now.
            if not overwrite:
                _check_free(final)
            temporary.replace(final)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def errors_name(final: Path, hidden: Path | None = None) -> Iterator[None]:
    """Make the system's errors name `final`, where they name no file or the `hidden` one."""
    try:
        yield
    except OSError as error:
        named = error.filename and hidden and Path(str(error.filename)).name != hidden.name
        if error.errno is None or named:
            raise
        raise OSError(error.errno, error.strerror, str(final)) from error


@contextmanager
def locked(final: Path, *, wait: bool = True) -> Iterator[None]:
    """Keep other runs from `final` and the files that go with it. Missing folders are made.

    The system frees the lock of a process that dies. Without `wait`, a held lock is an error.
    """
    final.parent.mkdir(parents=True, exist_ok=True)
    hidden = final.with_name(f".{_short(final.name)}.lock")
    with ExitStack() as held:
        try:
            with errors_name(final, hidden):
                held.enter_context(FileLock(hidden, timeout=-1 if wait else 0))
        except Timeout:
            raise FileExistsError(
                f"another run is writing to {final.parent}: wait for it, or choose another folder"
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:  # Some network drives have none.
                raise
        try:
            yield
        finally:
            with suppress(OSError):  # While it is held, so that a waiting run makes a new one.
                hidden.unlink()


def leftovers(folder: Path, finals: Collection[str]) -> Iterator[tuple[str, Path]]:
    """Each unfinished write of one of the file names `finals`, after that name."""
    names = {_short(name): name for name in finals}
    for path in folder.glob(".*.partial*"):
        match = _TEMPORARY.fullmatch(path.name)
        if match and match["final"] in names:
            yield names[match["final"]], path


def remove_leftovers(folder: Path, finals: Collection[str]) -> None:
    """Delete what a killed process left while writing any of the file names `finals`."""
    for _, path in leftovers(folder, finals):
        path.unlink(missing_ok=True)


def _short(name: str) -> str:
    """What stands for a name in a hidden one, which must be legal if the name is."""
    encoded = os.fsencode(name)
    return name if len(encoded) <= _LONGEST_NAME else hashlib.sha256(encoded).hexdigest()


def _check_free(path: Path) -> None:
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists already; choose another name, or ask to overwrite it")
