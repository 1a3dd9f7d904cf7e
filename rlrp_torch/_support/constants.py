"""Numbers that trained parameters are relative to, and that are therefore stored beside them."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

EXTRA_STATE = "_extra_state"


class Constants(nn.Module):
    """Holds a tuple of numbers, perhaps named and nested, as `value` and in the `state_dict`.

    The code's own may then be tuned anew, and a stored model goes on using those that it had.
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
