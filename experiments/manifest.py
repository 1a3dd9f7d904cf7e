"""Check a data folder against manifest.csv, which lists the files behind the reported results.

Other bytes under the same name, or one file more or less in a folder, would silently change the
scores: a file's place in its folder decides its noise and whether it is held out.
"""

import argparse
import csv
import hashlib
import os
import sys
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path, PurePosixPath

MANIFEST = Path(__file__).with_name("manifest.csv")
OTHER_DATA = "RLRP_OTHER_DATA"
# No script lists these folders, so further files in them change nothing.
_READ_BY_NAME = ("paper", "stacks")
_MOST_SHOWN = 10


class DataMismatchError(ValueError):
    """The data folder does not hold the files that the manifest lists."""


def checked_file(data: Path, name: str) -> Path:
    """`data / name`, if that is the file which the manifest lists."""
    if not _is_waived():
        _refuse(_file_faults(data, [name]))
    return data / name


def checked_folder(data: Path, folder: str) -> list[str]:
    """The files of `data / folder`, relative to `data`, if they are those of the manifest."""
    if not (data / folder).is_dir():
        raise FileNotFoundError(f"{data / folder} is missing; docs/data.md describes the layout")
    if not _is_waived():
        _refuse(_folder_faults(data, folder))
    return _present(data, folder)


@cache
def _checksums(manifest: Path) -> dict[str, str]:
    with manifest.open(encoding="utf-8", newline="") as file:
        return {row["path"]: row["sha256"] for row in csv.DictReader(file)}


def _folder_of(name: str) -> str:
    return str(PurePosixPath(name).parent)


def _present(data: Path, folder: str) -> list[str]:
    names = sorted(file.name for file in (data / folder).iterdir())
    return [f"{folder}/{name}" for name in names if not name.startswith(".")]


def _folder_faults(data: Path, folder: str) -> list[str]:
    if not (data / folder).is_dir():
        return [f"{data / folder} is missing"]
    names = {name for name in _checksums(MANIFEST) if _folder_of(name) == folder}
    if folder not in _READ_BY_NAME:
        names.update(_present(data, folder))
    return _file_faults(data, sorted(names))


def _file_faults(data: Path, names: Iterable[str]) -> list[str]:
    checksums, faults = _checksums(MANIFEST), []
    for name in names:
        file = data / name
        if name not in checksums:
            faults.append(f"{file} is not in the manifest")
        elif not file.is_file():
            faults.append(f"{file} is missing")
        elif _sha256(file.resolve(), file.stat().st_mtime_ns) != checksums[name]:
            faults.append(f"{file} has another SHA-256 checksum than in the manifest")
    return faults


@cache
def _sha256(file: Path, _modified: int) -> str:
    """The time is part of the cache's key, so a file is hashed again only if it was rewritten."""
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _refuse(faults: list[str]) -> None:
    if not faults:
        return
    if len(faults) > _MOST_SHOWN:
        faults = [*faults[:_MOST_SHOWN], f"and {len(faults) - _MOST_SHOWN} more"]
    advice = f"See docs/data.md, or set {OTHER_DATA}=1 to use other images knowingly."
    cause = f"the data differ from {MANIFEST}, so the results would not be the reported ones:"
    raise DataMismatchError("\n  ".join([cause, *faults]) + f"\n{advice}")


def _is_waived() -> bool:
    waived = os.environ.get(OTHER_DATA) == "1"
    if waived:
        _announce_waiver()
    return waived


@cache
def _announce_waiver() -> None:
    note = "the images are not checked, and the results may differ from the reported ones"
    print(f"{OTHER_DATA}=1: {note}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    flags = argparse.ArgumentParser(description=__doc__)
    add = flags.add_argument
    add("--data", type=Path, default=Path("data"), metavar="DIR", help="see docs/data.md")
    add("--only", nargs="+", metavar="FOLDER", help="such as free or test/kodak (default: all)")
    options = flags.parse_args(argv)
    listed, folders = {*map(_folder_of, _checksums(MANIFEST))}, set()
    for parent in options.only or ["."]:
        inside = {folder for folder in listed if Path(folder).is_relative_to(parent)}
        if not inside:
            flags.error(f"the manifest has no folder {parent}: it has {', '.join(sorted(listed))}")
        folders |= inside
    faults = [fault for folder in sorted(folders) for fault in _folder_faults(options.data, folder)]
    count = sum(_folder_of(name) in folders for name in _checksums(MANIFEST))
    print("\n".join(faults) or f"All {count} files match the manifest.")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
