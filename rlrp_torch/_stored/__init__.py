"""The one door to what only the files of earlier releases need.

Live code calls it where it meets an older form, and gets today's. It loads the rest of this folder
only then. What is behind it is frozen, and the samples in tests/samples hold its outputs.
"""

import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_PACKAGE, _HERE = "rlrp_torch.", f"{__name__}."


def _behind(name: str) -> Any:
    return resolve_name(_HERE + name)


def _door_to(name: str) -> Callable[..., Any]:
    return lambda *arguments: _behind(name)(*arguments)


estimator = _door_to("estimators:estimator")
give_estimator = _door_to("estimators:give_estimator")
unstated_estimator = _door_to("estimators:unstated_estimator")
first_estimators = _door_to("stacks:first_estimators")
give_constants = _door_to("stacks:give_constants")
split_into_layers = _door_to("stacks:split_into_layers")
rebuild_stack = _door_to("stacks:rebuild_stack")
split_optimiser = _door_to("stacks:split_optimiser")


def former_classes() -> dict[str, str]:
    """From the paths of classes in older model files and configs to today's."""
    return {_PACKAGE + old: _PACKAGE + new for old, new in _behind("paths:CLASSES").items()}


def with_present_names(config: Any) -> Any:
    """A stored config, with today's name for the shipped network."""
    if isinstance(config, dict):
        return {key: with_present_names(value) for key, value in config.items()}
    if isinstance(config, list):
        return list(map(with_present_names, config))
    return "pretrained" if config == "pretrained-quick" else config


def open_old_pickles() -> None:
    """A pickle imports its classes by the modules that they were in, so those must be found."""
    sys.meta_path.append(_PickledModules())


class _PickledModules:
    """Python asks it last, and so only for modules that do not exist."""

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        old = name.removeprefix(_PACKAGE)
        if old == name or name.startswith(_HERE) or old not in _behind("paths:MODULES"):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old, find = module.__name__.removeprefix(_PACKAGE), _behind("paths:pickled")
        vars(module)["__getattr__"] = lambda name: find(old, name)
