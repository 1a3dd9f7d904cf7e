"""The arguments that an object was built with."""

import inspect
from typing import Any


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
