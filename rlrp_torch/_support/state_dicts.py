"""What a `state_dict` holds beside parameters, and what it holds only once."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

EXTRA_STATE = "_extra_state"


class Constants(nn.Module):
    """Numbers that trained parameters are relative to: a tuple, perhaps named and nested.

    They are stored, so the code's own may be tuned anew and a stored model keeps those it had.
    """

    def __init__(self, value: Any) -> None:
        super().__init__()
        self.value = value

    def get_extra_state(self) -> Tensor:
        return torch.tensor(pytree.tree_leaves(self.value), dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        own, form = pytree.tree_flatten(self.value)
        if state.shape != (len(own),):
            raise ValueError(f"it holds {state.numel()} constants where {len(own)} are needed")
        numbers = (type(old)(new) for old, new in zip(own, state.tolist(), strict=True))
        self.value = pytree.tree_unflatten(numbers, form)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.setdefault(prefix + EXTRA_STATE, self.get_extra_state())
        super()._load_from_state_dict(state, prefix, *rest)


def store_shared_modules_once(module: nn.Module) -> None:
    """For a module whose layers share others, which would be stored for each of them."""
    module.register_state_dict_post_hook(_drop_repeats)
    module.register_load_state_dict_pre_hook(_restore_repeats)


def _repeats(module: nn.Module, prefix: str) -> dict[str, str]:
    """From each later key of a shared module's tensor to the first."""
    first: dict[int, str] = {}
    repeats = {}
    for path, part in nn.Module.named_modules(module, remove_duplicate=False):
        if first.setdefault(id(part), path) != path:
            for name in (*part._parameters, *part._buffers, "_extra_state"):
                repeats[f"{prefix}{path}.{name}"] = f"{prefix}{first[id(part)]}.{name}"
    return repeats


def _drop_repeats(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key in _repeats(module, prefix):
        state.pop(key, None)


def _restore_repeats(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state.update({key: state[to] for key, to in _repeats(module, prefix).items() if to in state})
