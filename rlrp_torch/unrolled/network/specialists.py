"""The shipped network: a learned solver for each kind of operator."""

from torch import Tensor

from rlrp_torch._support.checks import Weight
from rlrp_torch.core.method import Method
from rlrp_torch.core.result import Decomposition
from rlrp_torch.operators import Operator, pixel_weights
from rlrp_torch.unrolled.network.solver import LearnedSolver


class Specialists(Method):
    """Runs the solver that suits the operator.

    Args:
        denoising: For noise and masks, where a data step is exact.
        deblurring: For every other operator. Its inexact data steps need more stages.
    """

    def __init__(self, denoising: LearnedSolver, deblurring: LearnedSolver) -> None:
        super().__init__()
        self.denoising, self.deblurring = denoising, deblurring

    def split(
        self, observed: Tensor, operator: Operator, *, noise: Weight | None = None
    ) -> Decomposition:
        """`noise` replaces the first estimate of the noise level, which the network may revise."""
        solver = self.deblurring if pixel_weights(operator, observed) is None else self.denoising
        return solver.split(observed, operator, noise=noise)
