"""Find a user's own class or function, written `mine.Model`, `mine:Model` or `mine.py:Model`."""

import functools
import importlib.util
import pkgutil
import re
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

_IN_A_FILE = re.compile(r"(.+\.py):([\w.]+)")


def import_object(reference: str) -> Any:
    """The thing itself. The folder that holds it is searched meanwhile, and a file runs anew."""
    folders = _folders_of(reference)
    sys.path[:0] = folders
    try:
        if (in_file := _IN_A_FILE.fullmatch(reference)) is None:
            return pkgutil.resolve_name(reference)
        file = Path(in_file[1])
        spec = importlib.util.spec_from_file_location("_file_" + file.stem.replace(".", "_"), file)
        assert spec and spec.loader
        # Dataclasses look their module up by name while it runs.
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return functools.reduce(getattr, in_file[2].split("."), module)
    except Exception as error:
        raise ValueError(f"cannot import {reference}: {type(error).__name__}: {error}") from error
    finally:
        for folder in folders:
            sys.path.remove(folder)


def dotted_path(reference: str) -> str:
    """`mine.py:Model` as `mine.Model`, made importable for a library that knows only that form."""
    sys.path += [folder for folder in _folders_of(reference) if folder not in sys.path]
    if (in_file := _IN_A_FILE.fullmatch(reference)) is None:
        return reference
    file = Path(in_file[1]).resolve()
    if not file.is_file():
        raise ValueError(f"cannot import {reference}: there is no file {in_file[1]}")
    spec = None if "." in file.stem else importlib.util.find_spec(file.stem)
    if not (file.stem.isidentifier() and spec and Path(spec.origin or "").resolve() == file):
        raise ValueError(
            f"cannot import {reference}: {file.stem} is another module's name, or not a valid "
            "one; rename the file"
        )
    return f"{file.stem}.{in_file[2]}"


def _folders_of(reference: str) -> list[str]:
    """The named file's folder, or the working folder if that holds the named module, or none."""
    if in_file := _IN_A_FILE.fullmatch(reference):
        return [str(Path(in_file[1]).parent.resolve())]
    package, here = re.split("[.:]", reference)[0], [str(Path.cwd())]
    local = PathFinder.find_spec(package, here) if package.isidentifier() else None
    if local and not local.origin:  # A bare folder may hold data, and hides no installed package.
        return [] if getattr(importlib.util.find_spec(package), "origin", None) else here
    return here if local else []
