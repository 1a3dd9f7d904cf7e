"""The shipped network: a solver for each kind of operator, and one refiner of their cartoons."""

from torch import Tensor

from rlrp_torch.operators import Operator, pixel_weights
from rlrp_torch.unrolled.network.blind import BlindNetwork
from rlrp_torch.unrolled.network.observation import Observation
from rlrp_torch.unrolled.network.refiner import CartoonRefiner, removed_noise
from rlrp_torch.unrolled.network.solver import LearnedSolver


class Specialists(BlindNetwork):
    """Runs the solver that suits the operator, and then refines its split.

    Args:
        denoising: For noise and masks, where a data step is exact.
        deblurring: For every other operator. Its inexact data steps need more stages.
        refiner: Corrects the cartoon of either.
    """

    def __init__(
        self, denoising: LearnedSolver, deblurring: LearnedSolver, refiner: CartoonRefiner
    ) -> None:
        super().__init__()
        self.denoising, self.deblurring, self.refiner = denoising, deblurring, refiner

    def stages_for(self, observed: Tensor, operator: Operator) -> int:
        return self._solver(pixel_weights(operator, observed) is not None).stages

    def estimate(self, seen: Observation) -> tuple[Tensor, Tensor]:
        restored, cartoon = self._solver(seen.pixelwise).estimate(seen)
        return restored, self.refiner(restored, cartoon, removed_noise(seen, restored), seen.colour)

    def _solver(self, pixelwise: bool) -> LearnedSolver:
        return self.denoising if pixelwise else self.deblurring
