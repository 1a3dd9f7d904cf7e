"""Baselines that only smooth: the cartoon is the filtered image, and the texture is the rest."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import full_precision
from rlrp_torch.baselines.base import Baseline, check_positive, given_or
from rlrp_torch.baselines.levels import span
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.result import Decomposition


class Filter(Baseline):
    """A smoother whose settings suppose values that span 1.

    Args:
        data_range: The span of the values, estimated if None.
    """

    def __init__(self, data_range: float | None) -> None:
        super().__init__()
        check_positive(data_range=data_range)
        self.data_range = data_range

    def smooth(self, images: Tensor) -> tuple[Tensor, Tensor | int]:
        """The cartoon of images that span 1, and the iterations that each took."""
        raise NotImplementedError

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        with torch.no_grad(), full_precision(observed):
            unit = given_or(self.data_range, span(observed, operator))
            cartoon, iterations = self.smooth(observed / unit)
            cartoon = unit * cartoon
            return Decomposition.of(cartoon, observed - cartoon, iterations=iterations)


def range_for(weight: float | None, data_range: float | None) -> float | None:
    """A weight that the user gives means what it does in its paper, whose images lie in [0, 1]."""
    return 1.0 if weight is not None and data_range is None else data_range
