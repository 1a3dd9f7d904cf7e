"""The shipped network: a learned solver for each kind of degradation."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from rlrp_torch._support.checks import Weight
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.statistics import channel_contrast
from rlrp_torch.operators import Operator, pixel_weights
from rlrp_torch.unrolled.network.base import Network
from rlrp_torch.unrolled.network.channels import either
from rlrp_torch.unrolled.network.guards import HEAVY, guarded
from rlrp_torch.unrolled.network.solver import LearnedSolver

# White noise is strong from this share of the contrast, and is white up to this grain.
_STRONG, _WHITE = 0.06, 1.2


class Specialists(Network):
    """Runs the solver that suits the operator and the noise.

    Args:
        denoising: For noise and masks, where a data step is exact.
        deblurring: For every other operator. Its inexact data steps need more stages.
        mild: If given, it relieves `denoising` of clean images and faint white noise.
        grain: The same for light-tailed noise that spans several pixels, as a camera's does.
    """

    def __init__(
        self,
        denoising: LearnedSolver,
        deblurring: LearnedSolver,
        mild: LearnedSolver | None = None,
        grain: LearnedSolver | None = None,
    ) -> None:
        super().__init__()
        self.denoising, self.deblurring, self.mild, self.grain = denoising, deblurring, mild, grain

    def _solver_for(self, observed: Tensor, operator: Operator) -> LearnedSolver:
        return self.deblurring if pixel_weights(operator, observed) is None else self.denoising

    def noise_in(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
    ) -> Noise:
        return self._solver_for(observed, operator).noise_in(observed, operator, stated)

    def stages_for(self, observed: Tensor, operator: Operator) -> int:
        return self._solver_for(observed, operator).stages

    def parts(self, observed: Tensor, operator: Operator, noise: Noise, *, once: bool) -> Tensor:
        def run(solver: LearnedSolver | None) -> Callable[[], Tensor]:
            return partial((solver or self.denoising).parts, observed, operator, noise, once=once)

        known = pixel_weights(operator, observed)
        if known is None:
            return run(self.deblurring)()
        # A pickle of the first release has neither.
        mild, grain = getattr(self, "mild", None), getattr(self, "grain", None)
        grainy = noise.grain.mean(1, keepdim=True) > _WHITE
        strong = noise.by_channel > _STRONG * channel_contrast(observed, operator)
        harsh = (noise.tails > HEAVY) | (strong.any(1, keepdim=True) & ~grainy)
        parts = either(harsh, run(self.denoising), partial(either, grainy, run(grain), run(mild)))
        return either(
            noise.tails < HEAVY, partial(guarded, parts, observed, known, noise), lambda: parts
        )
