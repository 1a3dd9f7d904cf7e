"""A module that many layers share is stored once, and not for each of them."""

from typing import Any

from torch import nn


def store_shared_modules_once(module: nn.Module) -> None:
    module.register_state_dict_post_hook(_drop_repeats)
    module.register_load_state_dict_pre_hook(_restore_repeats)


def _repeats(module: nn.Module, prefix: str) -> dict[str, str]:
    """From each later key of a shared module's tensor to the first."""
    first: dict[int, str] = {}
    repeats = {}
    for path, part in module.named_modules(remove_duplicate=False):
        if first.setdefault(id(part), path) != path:
            for name in (*part._parameters, *part._buffers, "_extra_state"):
                repeats[f"{prefix}{path}.{name}"] = f"{prefix}{first[id(part)]}.{name}"
    return repeats


def _drop_repeats(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key in _repeats(module, prefix):
        state.pop(key, None)


def _restore_repeats(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state.update({key: state[to] for key, to in _repeats(module, prefix).items() if to in state})
