"""A Griffe extension that lists the options which a function's source passes on as `**options`."""

import inspect
import re
from typing import Any

import griffe


class RealSignatures(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        if any("_support.signatures." in decorator.callable_path for decorator in func.decorators):
            signature = inspect.signature(griffe.dynamic_import(func.path))
            func.parameters = griffe.Parameters(*map(_described, signature.parameters.values()))


def _described(parameter: inspect.Parameter) -> griffe.Parameter:
    annotation, default = parameter.annotation, parameter.default
    short = re.sub(r"\b(\w+\.)+(?=\w)", "", inspect.formatannotation(annotation))
    return griffe.Parameter(
        parameter.name,
        annotation=None if annotation is parameter.empty else short,
        kind=griffe.ParameterKind[parameter.kind.name.lower()],
        default=None if default is parameter.empty else repr(default),
    )
