"""A digest of everything that a result depends on, equal from one process to the next."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Iterator, Mapping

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
    for piece in _pieces(things, ()):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()[:32]


def _pieces(thing: object, within: tuple[int, ...]) -> Iterator[bytes]:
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
    elif (members := _members(thing)) is not None:
        yield b"("
        for member in members:
            yield from _pieces(member, (*within, id(thing)))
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
    if inspect.isfunction(thing):
        variables = inspect.getclosurevars(thing)
        used = {**variables.globals, **variables.nonlocals}
        data = {name: value for name, value in used.items() if not inspect.isfunction(value)}
        return [_code(thing), thing.__defaults__, thing.__kwdefaults__, data]
    if isinstance(thing, nn.Module):
        own = {name: value for name, value in vars(thing).items() if name not in _BOOKKEEPING}
        tensors = [*thing.named_parameters(recurse=False), *thing.named_buffers(recurse=False)]
        return [_code(type(thing)), own, tensors, dict(thing.named_children())]
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        values = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
        return [_code(type(thing)), values]
    return None


def _code(definition: object) -> list[object]:
    """The instructions of a function, or of a class's functions. Notebooks keep no source files."""
    classes = inspect.getmro(definition) if isinstance(definition, type) else ()
    own = [kind for kind in classes if kind.__module__.split(".")[0] not in ("torch", "rlrp_torch")]
    members = [definition, *(member for kind in own for member in vars(kind).values())]
    codes = [member.__code__ for member in members if inspect.isfunction(member)]
    for code in codes:  # The list grows as nested functions turn up.
        codes += filter(inspect.iscode, code.co_consts)
    return [
        getattr(definition, "__qualname__", ""),
        *(
            (c.co_code, c.co_names, [k for k in c.co_consts if not inspect.iscode(k)])
            for c in codes
        ),
    ]
