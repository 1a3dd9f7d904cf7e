"""Find a user's own class or function, written `mine.Model`, `mine:Model` or `mine.py:Model`."""

import functools
import importlib.util
import pkgutil
import re
import sys
from pathlib import Path
from typing import Any

IN_A_FILE = re.compile(r"(.+\.py):([\w.]+)")


def import_object(reference: str) -> Any:
    """The thing itself. A module is looked for in the current folder too, and a file runs anew."""
    in_file = IN_A_FILE.fullmatch(reference)
    folder = str((Path(in_file[1]).parent if in_file else Path()).resolve())
    sys.path.insert(0, folder)
    try:
        if in_file is None:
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
        sys.path.remove(folder)


def dotted_path(reference: str) -> str:
    """`mine.py:Model` as `mine.Model`, made importable for a library that knows only that form."""
    in_file = IN_A_FILE.fullmatch(reference)
    if in_file is None:
        return reference
    file = Path(in_file[1]).resolve()
    if not file.is_file():
        raise ValueError(f"cannot import {reference}: there is no file {in_file[1]}")
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    spec = None if "." in file.stem else importlib.util.find_spec(file.stem)
    if not (file.stem.isidentifier() and spec and Path(spec.origin or "").resolve() == file):
        raise ValueError(
            f"cannot import {reference}: {file.stem} is another module's name, or not a valid "
            "one; rename the file"
        )
    return f"{file.stem}.{in_file[2]}"
