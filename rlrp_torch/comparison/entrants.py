"""Turn what a user calls a method (a name, a file, an import path, a module) into an entrant."""

import copy
import functools
import hashlib
import inspect
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

from torch import nn

import rlrp_torch
from rlrp_torch import baselines
from rlrp_torch._support.imports import import_object
from rlrp_torch.comparison.cases import printable
from rlrp_torch.comparison.cells import INPUT, TRUTH
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.comparison.own_methods import OWN_METHODS
from rlrp_torch.files.configs import unquoted
from rlrp_torch.files.models import load_model
from rlrp_torch.unrolled.pretrained import PRETRAINED, load_method

Options = dict[str, Any]
_KEYS = ("method", "name", "options", "search", "closeness")
_DOTTED = re.compile(r"\w+(\.\w+)+")
_FILE_SUFFIXES = (".safetensors", ".ckpt", ".pt", ".pth", ".py")


@dataclass(frozen=True)
class Entrant:
    """A method in a comparison.

    `build(**options)` makes it. `search` has a range for each option to tune, and `start` their
    default values where those are known. `key` is the fingerprint of the untuned method, and
    `file_key` that of the file which a worker would load it from.
    """

    name: str
    build: Callable[..., Any]
    closeness: str = "the user's own"
    search: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    start: Options = field(default_factory=dict)
    key: str = ""
    is_folder: bool = False
    file_key: str = ""


@dataclass(frozen=True)
class Published:
    """A folder of results in the place of a method. `part` is what its unlabelled pictures hold.

    By default that is the cartoon of a clean image, and the restoration of a degraded one.
    """

    folder: Path
    part: str | None = None

    def __post_init__(self) -> None:
        if self.part not in (None, "cartoon", "restored"):
            raise ValueError(f"a folder's part is cartoon or restored, not {self.part!r}")


def method_names() -> list[str]:
    """The names that stand for a method with no further options."""
    return [*baselines.names(), *(name for name, own in OWN_METHODS.items() if own.automatic)]


def entrants(methods: Any, *, for_split: bool = False) -> list[Entrant]:
    """Accept one method, a list of them, or a mapping from a name to each.

    With `for_split`, a baseline also searches the options that move only its split.
    """
    if isinstance(methods, Mapping) and "method" not in methods:
        found = [replace(_entrant(s, for_split), name=printable(n)) for n, s in methods.items()]
    else:
        specs = methods if isinstance(methods, list | tuple) else [methods]
        found = [_entrant(spec, for_split) for spec in specs]
    if not found:
        raise ValueError("methods is empty")
    names = [INPUT, TRUTH, *(entrant.name for entrant in found)]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"two rows would be called {name!r}: give one another name")
    return found


def _entrant(spec: Any, for_split: bool) -> Entrant:
    spec = spec if isinstance(spec, Mapping) else {"method": spec}
    for key in spec:
        if key not in _KEYS:
            raise ValueError(f"unknown key {key!r} in a method: choose from {', '.join(_KEYS)}")
    spec = {key: value for key, value in spec.items() if value is not None and value != ""}
    if "method" not in spec:
        raise ValueError(f"the key 'method' is missing from {dict(spec)}")
    base = _resolve(spec["method"], for_split)
    name = printable(spec.get("name", base.name))
    options = {
        # The library's own methods take no text that spells a number; a user's may.
        option: unquoted(value) if base.key or isinstance(base.start.get(option), Real) else value
        for option, value in _mapping(spec, "options").items()
    }
    search = {option: span for option, span in base.search.items() if option not in options}
    if "search" in spec:
        search = {option: _span(option, span) for option, span in _mapping(spec, "search").items()}
    build = functools.partial(base.build, **options)
    try:
        method = build()
        for option, (low, _) in search.items():
            build(**{option: low})
    except TypeError as error:
        raise ValueError(f"cannot build the method {name}: {error}") from error
    if not (callable(method) or base.is_folder):
        raise ValueError(f"the method {name} is of type {type(method).__name__}, and not callable")
    # The library's own code is told apart by its release, and a user's by its content.
    weights = method.state_dict() if isinstance(method, nn.Module) else None
    content = (base.key, weights) if base.key else method
    key = fingerprint(rlrp_torch.__version__, content, options)
    closeness = printable(spec.get("closeness", base.closeness))
    start = {**base.start, **options}
    return Entrant(name, build, closeness, search, start, key, base.is_folder, base.file_key)


def _resolve(method: Any, for_split: bool) -> Entrant:
    if not isinstance(method, str | os.PathLike):
        return _from_object(getattr(method, "__name__", type(method).__name__), method)
    text = os.fspath(method)
    for name in baselines.names():
        if name.lower() == text.lower():
            about = baselines.about(name)
            space = {**about.search_space, **(about.split_space if for_split else {})}
            build = functools.partial(baselines.get, name)
            return Entrant(name, build, about.closeness, space, dict.fromkeys(space, 1.0), name)
    for name, own in OWN_METHODS.items():
        if name.lower() == text.lower():
            start = dict.fromkeys(own.search, 1.0)
            return Entrant(name, own.build, own.closeness, own.search, start, name)
    if text == PRETRAINED:
        return Entrant(text, functools.partial(load_method, text), "this library's own", key=text)
    if Path(text).is_dir():
        name, published = Path(text).resolve().name, functools.partial(Published, Path(text))
        return Entrant(
            name, published, "pictures from a folder, not run here", key=text, is_folder=True
        )
    if Path(text).is_file() and not text.endswith(".py"):
        load = functools.partial(load_model, text)
        return Entrant(text, load, "a saved model", file_key=_file_key(text))
    if ":" in text or (_DOTTED.fullmatch(text) and not text.endswith(_FILE_SUFFIXES)):
        thing = import_object(text)
        found = _from_object(text.rpartition(":" if ":" in text else ".")[2], thing)
        return replace(found, file_key=_file_key(getattr(inspect.getmodule(thing), "__file__", "")))
    raise ValueError(
        f"unknown method {text!r}: give a model file, a folder of results, an import path such as "
        f"mine.py:Model, or one of "
        f"{', '.join(dict.fromkeys([*method_names(), *OWN_METHODS]))}"
    )


def _file_key(path: str | None) -> str:
    if not (path and Path(path).is_file()):
        return ""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _from_object(name: str, thing: Any) -> Entrant:
    if isinstance(thing, nn.Module):

        def copied(**options: Any) -> nn.Module:
            if options:
                raise TypeError("it is built already; give its class to set or search options")
            return copy.deepcopy(thing)

        return Entrant(name, copied)
    if not callable(thing):
        raise ValueError(f"{thing!r} is not a method: give a name, a file, a module or a function")
    signature = inspect.signature(thing)
    defaults = {key: parameter.default for key, parameter in signature.parameters.items()}
    needs_argument = any(
        parameter.default is parameter.empty and parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        for parameter in signature.parameters.values()
    )
    if isinstance(thing, type) or not needs_argument:
        return Entrant(name, thing, start=defaults)

    def bound(**options: Any) -> Callable[..., Any]:
        signature.bind_partial(**options)
        return functools.partial(thing, **options)

    return Entrant(name, bound, start=defaults)


def _mapping(spec: Mapping[str, Any], key: str) -> Options:
    value = spec.get(key) or {}
    if not isinstance(value, Mapping):
        raise ValueError(f"a method's {key} must map names to values, not be {value!r}")
    return dict(value)


def _span(option: str, span: Any) -> tuple[float, float]:
    match list(map(unquoted, span)) if isinstance(span, list) else span:
        case (int() | float() as low, int() | float() as high) if low < high:
            return low, high
    raise ValueError(f"the search range of {option} must be [low, high], not {span!r}")
