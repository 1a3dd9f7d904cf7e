"""Real signatures, for `help()` and editors, without repeating lists of options."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Fields = ParamSpec("Fields")
Settings = TypeVar("Settings")
Result = TypeVar("Result")


def takes_fields_of(
    settings: Callable[Fields, Settings],
) -> Callable[[Callable[[Settings], Result]], Callable[Fields, Result]]:
    """Let a function of one dataclass be called with that dataclass's arguments instead."""

    def decorate(function: Callable[[Settings], Result]) -> Callable[Fields, Result]:
        @functools.wraps(function)
        def with_fields(*args: Fields.args, **options: Fields.kwargs) -> Result:
            return function(settings(*args, **options))

        returns = inspect.signature(function).return_annotation
        signature = inspect.signature(settings).replace(return_annotation=returns)
        with_fields.__signature__ = signature  # type: ignore[attr-defined]
        return with_fields

    return decorate
