"""Find a user's own class or function from its import path."""

import functools
import importlib.util
import pkgutil
import sys
from pathlib import Path
from typing import Any


def import_object(reference: str) -> Any:
    """Resolve `package.module:name`, from the current folder too, or `path/to/file.py:name`."""
    source, _, name = reference.rpartition(":")
    file = Path(source) if source.endswith(".py") else None
    folder = str((file.parent if file else Path()).resolve())
    sys.path.insert(0, folder)
    try:
        if file is None:
            return pkgutil.resolve_name(reference)
        spec = importlib.util.spec_from_file_location(f"_compared_{file.stem}", file)
        assert spec and spec.loader
        # Dataclasses look their module up by name while it runs.
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return functools.reduce(getattr, name.split("."), module)
    except Exception as error:
        raise ValueError(f"cannot import {reference}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
