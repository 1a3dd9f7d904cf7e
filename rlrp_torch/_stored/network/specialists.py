"""The network of the first two releases: a learned solver for each kind of degradation."""

from functools import partial

from torch import Tensor

from rlrp_torch._stored.network.base import EnsembleNetwork
from rlrp_torch._stored.network.guards import HEAVY, guarded, in_range, without_unseen_grain
from rlrp_torch._stored.network.routing import either
from rlrp_torch._stored.network.solver import LearnedSolver
from rlrp_torch._support.checks import Weight
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator, pixel_weights
from rlrp_torch.operators.statistics import channel_contrast

# White noise is strong from this share of the contrast, and is white up to this grain.
_STRONG, _WHITE = 0.06, 1.2
# Grain whose width and prominence add up to less than this may as well be a fine texture.
_EVIDENT = 2.0


class Specialists(EnsembleNetwork):
    """Runs the solver that suits the operator and the noise.

    Args:
        denoising: For noise and masks, where a data step is exact.
        deblurring: For every other operator. Its inexact data steps need more stages.
        mild: If given, it relieves `denoising` of clean images, and of faint or doubtful noise.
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
        known = pixel_weights(operator, observed)
        if known is None or self.denoising.noise_rule == 1:
            return self._solver_for(observed, operator).parts(observed, operator, noise, once=once)
        denoising, mild, grain = (
            partial((solver or self.denoising).parts, once=once)
            for solver in (self.denoising, self.mild, self.grain)
        )

        def without_grain(observed: Tensor, operator: Operator, noise: Noise) -> Tensor:
            parts = grain(observed, operator, noise)
            return without_unseen_grain(parts, channel_contrast(observed, operator), noise)

        def gentle(observed: Tensor, operator: Operator, noise: Noise) -> Tensor:
            evident = (noise.grain + noise.prominence).mean(1, keepdim=True) > _EVIDENT
            return either(
                evident & ~_is_white(noise), without_grain, mild, observed, operator, noise
            )

        strong = noise.by_channel > _STRONG * channel_contrast(observed, operator)
        harsh = (noise.tails > HEAVY) | (strong.any(1, keepdim=True) & _is_white(noise))
        parts = either(harsh, denoising, gentle, observed, operator, noise)
        return in_range(guarded(parts, observed, known, noise))


def _is_white(noise: Noise) -> Tensor:
    return noise.grain.mean(1, keepdim=True) <= _WHITE
