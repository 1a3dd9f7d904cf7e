"""The arguments that an object was built with."""

import inspect
from typing import Any, Self

from torch import nn


class Configured(nn.Module):
    """A module that remembers its constructor's arguments, from which a model file rebuilds it."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **options: Any) -> Self:
        module = super().__new__(cls)
        module.__dict__["_arguments"] = (args, options)
        return module

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that this module was built with, by name, defaults included."""
        return named_arguments(type(self), *self._arguments)


def named_arguments(cls: Any, args: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `cls(*args, **options)` by name, defaults included."""
    signature = inspect.signature(inspect.unwrap(cls.__init__))
    bound = signature.bind(None, *args, **options)
    bound.apply_defaults()
    named = {}
    for name, value in list(bound.arguments.items())[1:]:
        kind = signature.parameters[name].kind
        if kind == inspect.Parameter.VAR_KEYWORD:
            named.update(value)
        elif kind != inspect.Parameter.VAR_POSITIONAL:
            named[name] = value
    return named
