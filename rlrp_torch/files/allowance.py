"""A model's weights are in its file, so a small file has no business building a large model."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

SPARE_VALUES, VALUES_A_BYTE = 20_000_000, 2
SPARE_PARTS, PARTS_A_TENSOR = 5_000, 10
_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.full, torch.rand, torch.randn)


class Allowance(TorchFunctionMode):
    """What may be built from a file of this size. Inside it, a tensor is counted before it is made.

    A part is a tensor or a module.
    """

    def __init__(self, file_bytes: int = 0, tensors: int = 0) -> None:
        super().__init__()
        self.most_values = SPARE_VALUES + VALUES_A_BYTE * file_bytes
        self.most_parts = SPARE_PARTS + PARTS_A_TENSOR * tensors
        self.values = self.parts = 0

    def spend(self, values: int) -> None:
        """Count one part."""
        self.values, self.parts = self.values + values, self.parts + 1
        if self.values > self.most_values or self.parts > self.most_parts:
            raise ValueError(
                "it describes a larger model than it holds; the limit for a file of its size is "
                f"{self.most_values:,} values in {self.most_parts:,} tensors and modules"
            )

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES:
            shape = kwargs.get("size") or (args[0] if isinstance(args[0], Sequence) else args)
            self.spend(math.prod(map(int, shape)))
        elif func is torch.Tensor.clone:
            self.spend(args[0].numel())
        return func(*args, **kwargs)
