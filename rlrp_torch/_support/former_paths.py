"""Keeps the module paths of earlier releases importing, for programs, model files and pickles."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "rlrp_torch."
# Where each module or folder went. The longest entry that starts a path applies.
_MOVED = {
    "atomic": "_support.atomic",
    "tensors": "_support.tensors",
    "workspace": "_support.workspace",
    "cli.blurs": "files.kernels",
    "cli.folders": "folders",
    "cli.messages": "_support.messages",
    "cli.models": "unrolled.by_name",
    "data": "simulation",
    "data.amounts": "_support.amounts",
    "data.formats": "files.formats",
    "data.images": "files.images",
    "data.kernel_files": "files.kernels",
    "data.kernels": "operators.kernels",
    "data.metrics": "metrics",
    "data.noise": "noise.kinds",
    "data.picture": "files.picture",
    "data.text": "files.text",
    "solvers.arrays": "core.arrays",
    "solvers.inputs": "core.inputs",
    "solvers.method": "core.method",
    "solvers.noise_level": "noise.first_rule",
    "solvers.result": "core.result",
    "solvers.tiling": "core.tiles",
    "solvers.warning": "_support.warning",
    "unrolled.blueprint": "files.blueprint",
    "unrolled.model_file": "files.models",
}


def current_path(path: str) -> str:
    """Today's dotted path of a module, or of a name in it."""
    starts = [old for old in _MOVED if f"{path}.".startswith(f"{_PACKAGE}{old}.")]
    if not starts:
        return path
    old = max(starts, key=len)
    return _PACKAGE + _MOVED[old] + path.removeprefix(_PACKAGE + old)


class FormerPaths(MetaPathFinder, Loader):
    """Answers an import of a former path with the very module that took its place."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:  # type: ignore[override]
        return None if current_path(name) == name else ModuleSpec(name, self)

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(current_path(module.__name__))
