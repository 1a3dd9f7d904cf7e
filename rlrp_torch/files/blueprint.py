"""Describe a module as plain JSON data, and build it again without running foreign code.

An object becomes {"class": import path, "settings": its constructor's arguments}. The settings
are null where they cannot be found out.
"""

import inspect
import math
import os
import pkgutil
import reprlib
import sys
from collections import OrderedDict
from collections.abc import Collection, Mapping
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from rlrp_torch._support.arguments import named_arguments
from rlrp_torch._support.imports import import_object
from rlrp_torch.files.classes import CLASSES, Allowance

Trust = Collection[type | str]


def describe(value: Any) -> Any:
    """`value` as JSON data. A module's learned weights are no part of it."""
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list):
        return [describe(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": describe(list(value))}
    if isinstance(value, set | frozenset):
        return {"set": describe(sorted(value))}
    if isinstance(value, Mapping):
        return {"dict": describe([list(item) for item in value.items()])}
    if isinstance(value, Tensor):
        kind = "parameter" if isinstance(value, nn.Parameter) else "tensor"
        return {kind: describe(value.tolist()), "dtype": str(value.dtype).removeprefix("torch.")}
    if type(value) is nn.Sequential:
        return {"sequential": describe(dict(value._modules))}
    settings = settings_of(value)
    if settings is not None:
        settings = {name: describe(setting) for name, setting in settings.items()}
    return {"class": _import_path(type(value)), "settings": settings}


def settings_of(thing: object) -> dict[str, Any] | None:
    """Its `settings` or recorded arguments, or else the attributes of its constructor's names."""
    if isinstance(settings := getattr(thing, "settings", None), Mapping):
        return dict(settings)
    if not (isinstance(thing, nn.Module) or is_dataclass(thing)):
        return None
    if (arguments := getattr(thing, "_arguments", None)) is not None:
        return named_arguments(type(thing), *arguments)
    if type(thing) is nn.ModuleList:
        return {"modules": list(thing)}
    constructor = type(thing).__init__
    if constructor is nn.Module.__init__:
        return {}
    names = list(inspect.signature(constructor).parameters)[1:]
    from_torch = _within(type(thing).__module__, ["torch.nn"])
    if from_torch:
        names = [name for name in names if name not in ("device", "dtype", "args", "kwargs")]
    saved = getattr(thing, "hparams", None)  # What Lightning's save_hyperparameters keeps.
    if isinstance(saved, Mapping) and all(name in saved for name in names):
        return {name: saved[name] for name in names}
    if not all(hasattr(thing, name) for name in names):
        return None  # Falling back on a default could rebuild another network without a word.
    found = {name: getattr(thing, name) for name in names}
    if from_torch and "bias" in found:
        found["bias"] = found["bias"] is not None  # The flag's name is taken by the parameter.
    return found


def unrecorded(description: Any) -> set[str]:
    """The classes in a description that `build` cannot make, for want of their arguments."""
    match description:
        case {"class": str(path), "settings": None}:
            return {path}
        case dict():
            return unrecorded(list(description.values()))
        case list():
            return set().union(*map(unrecorded, description))
    return set()


def build(description: Any, trust: Trust = (), allowance: Allowance | None = None) -> Any:
    """Undo `describe`. Only the classes in CLASSES and torch.nn are built, and trusted ones."""
    if not isinstance(description, list | dict):
        return description
    allowance = allowance or Allowance()
    built = partial(build, trust=trust, allowance=allowance)
    match description:
        case list(items):
            return [built(item) for item in items]
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(built(items))
        case {"set": list(items)}:
            return frozenset(built(items))
        case {"dict": list(items)}:
            return dict(built(items))
        case {"tensor": values, "dtype": str(dtype)}:
            return torch.tensor(built(values), dtype=vars(torch).get(dtype))
        case {"parameter": values, "dtype": dtype}:
            return nn.Parameter(built({"tensor": values, "dtype": dtype}))
        case {"sequential": layers}:
            return nn.Sequential(OrderedDict(built(layers)))
        case {"class": str(path), "settings": None}:
            raise ValueError(
                f"the arguments of {path} were not recorded: build the method yourself, "
                "and pass it to load_model as `into`"
            )
        case {"class": str(path), "settings": dict(settings)}:
            arguments = {name: built(setting) for name, setting in settings.items()}
            if trusted := _trusted_class(path, trust):
                return trusted(**arguments)
            kind = _listed_class(path)
            allowance.spend(0)
            with allowance:
                return kind(**arguments)
    raise ValueError(f"the description {reprlib.repr(description)} is not understood")


def _import_path(cls: type) -> str:
    """The shortest path to the class, since a public name outlives a move between files."""
    pieces = cls.__module__.split(".")
    for length in range(1, len(pieces)):
        package = ".".join(pieces[:length])
        if getattr(sys.modules.get(package), cls.__name__, None) is cls:
            return f"{package}.{cls.__name__}"
    return f"{cls.__module__}.{cls.__name__}"


def _is_listed(path: str) -> bool:
    module, _, name = path.rpartition(".")
    return path in CLASSES or (module == "torch.nn" and name in nn.modules.__all__)


def _listed_class(path: str) -> Any:
    if not _is_listed(path):
        module = path.rpartition(".")[0]
        raise ValueError(
            f"it needs {path}, and loading would run that code; if you trust it, "
            f"pass trust=[{module!r}] to load_model, --trust {module} to rlrp decompose, "
            f"or options: {{trust: {module}}} in a comparison's config"
        )
    return pkgutil.resolve_name(CLASSES.get(path, path))


def _trusted_class(path: str, trust: Trust) -> type | None:
    module, _, name = path.rpartition(".")
    given = [entry for entry in trust if isinstance(entry, type) and entry.__name__ == name]
    if exact := [entry for entry in given if _import_path(entry) == path]:
        return exact[0]
    if _is_listed(path):
        return None
    if given:  # By name alone, for a class saved from a script.
        return given[0]
    if not _within(path, [entry for entry in trust if isinstance(entry, str)]):
        return None
    # With a colon, the path could name a file that only begins like the trusted module.
    found = None if ":" in path else import_object(path)
    is_part = isinstance(found, type) and (issubclass(found, nn.Module) or is_dataclass(found))
    if not (is_part and getattr(sys.modules.get(module), name, None) is found):
        raise ValueError(f"it names {path}, which is not a part of a model")
    return found


def _within(path: str, packages: Collection[str]) -> bool:
    return any(path == package or path.startswith(f"{package}.") for package in packages)
