"""The base of losses and priors, which are modules and may be dataclasses as well."""

import inspect
from abc import ABCMeta
from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from typing import Any, Self

import torch
from torch import nn

_BLANK = tuple(vars(nn.Module()).items())
_OWN_NAMES = frozenset(name for name, _ in _BLANK)


class _TermType(ABCMeta):
    def __new__(
        mcs, name: str, bases: tuple[type, ...], members: dict[str, Any], **options: Any
    ) -> "_TermType":
        # Python finds no order for `class Mine(nn.Module, Loss)`, since a Loss is a module already.
        if any(isinstance(base, mcs) for base in bases):
            bases = tuple(base for base in bases if base is not nn.Module)
        return super().__new__(mcs, name, bases, members, **options)

    def __call__(cls, *args: Any, **options: Any) -> Any:
        term = super().__call__(*args, **options)
        term._register_fields()
        if "__dataclass_fields__" not in vars(cls):
            vars(term)["_arguments"] = args, options  # A model file rebuilds it from these.
        return term

    def __setattr__(cls, name: str, value: Any) -> None:
        super().__setattr__(name, _sparing_torch(value) if name == "__setattr__" else value)

    @property
    def __signature__(cls) -> inspect.Signature:
        """The constructor's, which `__call__` would hide from `help`."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def _sparing_torch(refuse: Callable[[Any, str, Any], None]) -> Callable[[Any, str, Any], None]:
    """A frozen dataclass's `__setattr__`, which lets a module's own flags such as `training` by."""

    def assign(term: Any, name: str, value: Any) -> None:
        (object.__setattr__ if name in _OWN_NAMES else refuse)(term, name, value)

    return assign


class Term(nn.Module, metaclass=_TermType):
    """A module whose constructor may be a frozen dataclass's, or may not call this one's."""

    def __new__(cls, *args: Any, **options: Any) -> Self:
        if not torch.compiler.is_compiling():
            cls.__hash__ = Term.__hash__  # type: ignore[method-assign]
        term = super().__new__(cls)
        # The compiler cannot follow `nn.Module.__init__`, and a majorant is made inside its graph.
        vars(term).update({k: type(v)() if isinstance(v, dict | set) else v for k, v in _BLANK})
        return term

    def __hash__(self) -> int:
        # Torch passes over a module that it finds in a set of earlier ones, so equal settings must
        # not hide another term's parameters. A dataclass's own hash would, and `__new__` undoes it.
        if _has_state(self) or not is_dataclass(self):
            return id(self)
        values = (getattr(self, field.name) for field in fields(self) if field.compare)
        return hash(tuple(value for value in values if isinstance(value, Hashable)))

    def _register_fields(self) -> None:
        """Register the parameters and modules that a frozen dataclass set behind torch's back."""
        for name, value in list(vars(self).items()):
            if isinstance(value, nn.Parameter):
                self._parameters[name] = value
            elif isinstance(value, nn.Module) and (
                not isinstance(value, Term) or _has_state(value)
            ):
                self._modules[name] = value
            else:
                continue
            if not hasattr(type(self), name):  # A field's default would hide what is registered.
                del vars(self)[name]


def _has_state(term: Term) -> bool:
    return bool(term._parameters or term._buffers or term._modules)
