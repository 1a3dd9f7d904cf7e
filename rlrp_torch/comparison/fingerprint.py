"""A digest of everything that a result depends on, equal from one process to the next."""

import dataclasses
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_BOOKKEEPING = frozenset(vars(nn.Module()))


def fingerprint(*things: object) -> str:
    """Digest plain data, tensors, modules and functions by their content.

    An object of any other kind counts by its `repr`. If that holds an address, the digest differs
    in every run and the result is computed again, which is the safe mistake.
    """
    digest = hashlib.sha256()
    for piece in _pieces(things, (), set()):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()[:32]


def _pieces(thing: object, within: tuple[int, ...], read: set[object]) -> Iterator[bytes]:
    """`read` gathers the functions and classes, whose code counts once."""
    if isinstance(thing, Tensor):
        yield f"{thing.dtype}{tuple(thing.shape)}".encode()
        yield thing.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes()
    elif isinstance(thing, np.ndarray):
        yield f"{thing.dtype}{thing.shape}".encode()
        yield thing.tobytes()
    elif inspect.ismodule(thing):  # Its repr has its path, which differs between checkouts.
        yield thing.__name__.encode()
    elif id(thing) in within:
        yield b"itself"
    elif _is_definition(thing) and thing in read:
        yield _name(thing).encode()
    elif (members := _members(thing)) is not None:
        read.update([thing] if _is_definition(thing) else [])
        yield b"("
        for member in members:
            yield from _pieces(member, (*within, id(thing)), read)
        yield b")"
    else:
        yield repr(thing).encode()


def _members(thing: object) -> list[object] | None:
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, set | frozenset):  # Its order differs between processes.
        return sorted(thing, key=repr)
    if isinstance(thing, Mapping):
        return [(key, thing[key]) for key in sorted(thing, key=str)]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if inspect.ismethod(thing):
        return [thing.__func__, thing.__self__]
    if inspect.isfunction(thing) and (_is_the_users(thing) or "__wrapped__" not in vars(thing)):
        return _function(thing)
    if inspect.isroutine(thing) and hasattr(thing, "__wrapped__"):  # Under a library's decorator.
        return [thing.__wrapped__]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, type):
        return [_name(thing), *map(_class_body, filter(_is_the_users, inspect.getmro(thing)))]
    if isinstance(thing, nn.Module):
        own = {name: value for name, value in vars(thing).items() if name not in _BOOKKEEPING}
        tensors = [*thing.named_parameters(recurse=False), *thing.named_buffers(recurse=False)]
        return [type(thing), own, tensors, dict(thing.named_children())]
    if dataclasses.is_dataclass(thing):
        values = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
        return [type(thing), values]
    if _is_the_users(type(thing)) and hasattr(thing, "__dict__"):
        return [type(thing), vars(thing)]
    return None


def _function(function: FunctionType) -> list[object]:
    """Its instructions, since notebooks keep no source files, and all that it uses by name."""
    codes = [function.__code__]
    for code in codes:  # The list grows as nested functions turn up.
        codes += filter(inspect.iscode, code.co_consts)
    names = {name for code in codes for name in code.co_names}
    used = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has no value yet.
            used.append(cell.cell_contents)
    spaces = [function.__globals__] if _is_the_users(function) else []
    for space in spaces:  # The list grows as the user's modules turn up.
        found = {name: space[name] for name in names & space.keys() if name[:2] != "__"}
        used.append(found)
        for module in filter(inspect.ismodule, map(found.get, sorted(found))):
            if _is_the_users(module) and not any(vars(module) is each for each in spaces):
                spaces.append(vars(module))
    steps = [
        (c.co_code, c.co_names, [k for k in c.co_consts if not inspect.iscode(k)]) for c in codes
    ]
    return [_name(function), steps, function.__defaults__, function.__kwdefaults__, used]


def _class_body(kind: type) -> dict[str, object]:
    """Its methods and constants, without what Python and its decorators put there."""
    return {
        name: member
        for name, member in vars(kind).items()
        if inspect.isfunction(member) or not (name.startswith("__") or name == "_abc_impl")
    }


def _is_definition(thing: object) -> bool:
    return isinstance(thing, type | FunctionType)


def _name(definition: object) -> str:
    return getattr(definition, "__qualname__", "")


def _is_the_users(thing: Any) -> bool:
    """Whether a module, a class or a function is no part of Python or of an installed library."""
    if isinstance(thing, type):
        name = thing.__module__
    else:  # A decorator's wrapper borrows its `__module__`.
        name = (thing.__globals__ if inspect.isfunction(thing) else vars(thing)).get("__name__", "")
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    ours = name.split(".")[0] in ("rlrp_torch", "torch", *sys.stdlib_module_names)
    return not (ours or {"site-packages", "dist-packages"} & set(Path(file).parts))
