"""What a file may build: the classes in one table, and no larger a model than it holds."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from rlrp_torch import _stored

_PACKAGE = "rlrp_torch."
_PRESENT = (
    *("Automatic", "PPS", "PDHG", "ADMM", "Tiled", "Stack"),
    *("PPSLayer", "PDHGLayer", "ADMMLayer", "MapPredictor"),
    *("WeightNetwork", "UnrolledAutomatic"),
    *("UnrolledPPS", "UnrolledPDHG", "UnrolledADMM"),
    *("ImplicitPPS", "ImplicitPDHG", "ImplicitADMM"),
    *("unrolled.network.UnrolledHQS", "unrolled.network.SolverPair"),
    *("Blur", "Compose", "Downsample", "Mask", "operators.Identity"),
    *("terms.Squared", "terms.Huber", "terms.Cauchy", "terms.Tukey", "terms.TotalVariation"),
    *("terms.LowRank", "terms.BlockLowRank", "terms.PatchLowRank", "terms.PlaneLowRank"),
    *("terms.Stripes", "terms.Denoiser", "terms.NoTexture", "terms.Poisson"),
    *("baselines.BM3D", "baselines.RobustBM3D", "baselines.CLRP", "baselines.CNN"),
    *("baselines.GAT", "baselines.HKZ", "baselines.L0", "baselines.LWC", "baselines.Median"),
    *("baselines.NYZ", "baselines.OMY", "baselines.PWH", "baselines.RGF", "baselines.RTV"),
    *("baselines.TV", "baselines.HuberTV"),
    "solvers.classical.Solver",
    "solvers.iterations.pps.PPSIteration",
    "solvers.iterations.pdhg.PDHGIteration",
    "solvers.iterations.admm.ADMMIteration",
)
_FORMER = _stored.former_classes()
#: From the path in a file to today's.
CLASSES = {path: path for path in (*(_PACKAGE + name for name in _PRESENT), *_FORMER.values())}
CLASSES |= _FORMER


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
