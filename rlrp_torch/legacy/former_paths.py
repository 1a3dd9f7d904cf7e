"""Keeps the module paths of earlier releases importing, for programs, model files and pickles."""

import pkgutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PACKAGE = "rlrp_torch."
# Where each folder, module or name went. The longest entry that starts a path applies.
_MOVED = {
    "atomic": "_support.atomic",
    "tensors": "_support.tensors",
    "workspace": "_support.workspace",
    "baselines.denoiser.Denoiser": "baselines.denoiser.DenoisingBaseline",
    "cli.blurs": "files.kernels",
    "cli.messages": "_support.messages",
    "cli.models": "unrolled.by_name",
    "comparison.cells.Cells": "comparison.cells.CellTable",
    "comparison.imports": "_support.imports",
    "comparison.results.INPUT": "comparison.cells.INPUT",
    "comparison.results.Score": "comparison.cells.Score",
    "comparison.results.TRUTH": "comparison.cells.TRUTH",
    "comparison.scoring.Estimate": "comparison.measures.ScoredParts",
    "data": "simulation",
    "data.amounts": "_support.amounts",
    "data.formats": "files.formats",
    "data.images": "files.images",
    "data.kernels": "operators.kernels",
    "data.metrics": "metrics",
    "data.noise": "noise.kinds",
    "data.picture": "files.picture",
    "data.text": "files.text",
    "noise.estimate.noise_of": "noise.rules.noise_of",
    "noise.first_rule": "legacy.first_rule",
    "solvers.admm.ADMMLayer": "solvers.admm.ADMMIteration",
    "solvers.arrays": "core.arrays",
    "solvers.estimate_noise": "legacy.first_rule.estimate_noise",
    "solvers.inputs": "core.inputs",
    "solvers.layer.Layer": "solvers.layer.Iteration",
    "solvers.method": "core.method",
    "solvers.noise_level": "legacy.first_rule",
    "solvers.pdhg.PDHGLayer": "solvers.pdhg.PDHGIteration",
    "solvers.pps.PPSLayer": "solvers.pps.PPSIteration",
    "solvers.problem.check_count": "_support.checks.check_count",
    "solvers.result": "core.result",
    "solvers.tiling": "core.tiles",
    "solvers.warning": "_support.warning",
    "unrolled.blueprint": "files.blueprint",
    "unrolled.model_file": "files.models",
    "unrolled.network.LearnedSolver": "legacy.network.solver.LearnedSolver",
    "unrolled.network.Specialists": "legacy.network.specialists.Specialists",
    "unrolled.network.blind": "legacy.network.blind",
    "unrolled.network.channels": "legacy.network.channels",
    "unrolled.network.data_step": "legacy.network.data_step",
    "unrolled.network.guards": "legacy.network.guards",
    "unrolled.network.layers.Perceptron": "legacy.network.perceptron.Perceptron",
    "unrolled.network.observation": "legacy.network.observation",
    "unrolled.network.prox": "legacy.network.prox",
    "unrolled.network.routing": "legacy.network.routing",
    "unrolled.network.shrinkage": "legacy.network.shrinkage",
    "unrolled.network.solver": "legacy.network.solver",
    "unrolled.network.specialists": "legacy.network.specialists",
}


def current_path(path: str) -> str:
    """Today's dotted path of a module, or of a name in it."""
    starts = [old for old in _MOVED if f"{path}.".startswith(f"{_PACKAGE}{old}.")]
    if not starts:
        return path
    old = max(starts, key=len)
    return _PACKAGE + _MOVED[old] + path.removeprefix(_PACKAGE + old)


def keep_former_paths() -> None:
    """Called once, by the package itself."""
    sys.modules[_PACKAGE[:-1]].__class__ = _Module
    sys.meta_path.insert(0, _Importer())


def _moved_from(module: str) -> set[str]:
    """The attributes of a module that have entries, or that hold something which has."""
    paths, start = (_PACKAGE + old for old in _MOVED), f"{module}."
    return {path.removeprefix(start).split(".")[0] for path in paths if path.startswith(start)}


class _Module(ModuleType):
    """A module that also answers for its submodules, and for the names that have left it."""

    def __getattr__(self, name: str) -> Any:
        path = f"{self.__name__}.{name}"
        if name.isidentifier() and not name.startswith("_"):
            with suppress(ModuleNotFoundError):  # It is a function that has left, not a module.
                if "__path__" in vars(self) and find_spec(path):
                    return import_module(path)
            if name in _moved_from(self.__name__):
                return pkgutil.resolve_name(current_path(path))
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


class _Source(SourceFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Module(spec.name)


class _Importer:
    """Answers a former path with the module that took its place, or a copy if names have left."""

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE):
            return None
        if current_path(name) != name:
            now = find_spec(current_path(name))
            is_package = bool(now and now.submodule_search_locations)
            return now and ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]
        spec = PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            if spec.submodule_search_locations or _moved_from(name):
                spec.loader = _Source(name, spec.loader.path)
            return spec
        return None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Module(spec.name)

    def exec_module(self, former: ModuleType) -> None:
        name = former.__name__
        module, moved = import_module(current_path(name)), _moved_from(name)
        if not moved:
            sys.modules[name] = module
        elif "__path__" not in vars(former):
            vars(former).update({k: v for k, v in vars(module).items() if not k.startswith("__")})
            vars(former).update({k: former.__getattr__(k) for k in moved})
