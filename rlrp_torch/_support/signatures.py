"""Real signatures, for `help()` and editors, without repeating lists of options."""

import functools
import inspect
from collections.abc import Callable, Collection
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


def shows_options_of(
    source: type, *, without: Collection[str] = ()
) -> Callable[[Callable[Fields, Result]], Callable[Fields, Result]]:
    """For a function that passes its `**options` on to `source`: list them in its signature.

    Editors read no signature at run time, so annotate `**options` with a TypedDict as well.
    """

    def decorate(function: Callable[Fields, Result]) -> Callable[Fields, Result]:
        @functools.wraps(function)
        def with_options(*args: Fields.args, **options: Fields.kwargs) -> Result:
            return function(*args, **options)

        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        passed_on = [
            option
            for name, option in inspect.signature(source.__init__).parameters.items()  # type: ignore[misc]
            if option.kind == option.KEYWORD_ONLY and name not in {*signature.parameters, *without}
        ]
        with_options.__signature__ = signature.replace(parameters=own + passed_on)  # type: ignore[attr-defined]
        return with_options

    return decorate
