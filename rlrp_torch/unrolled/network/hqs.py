"""Half-quadratic splitting, unrolled, with a learned data step and a learned prox."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rlrp_torch._support.checks import Weight, check_limit
from rlrp_torch._support.limits import LARGEST_WINDOW, MOST_LAYERS
from rlrp_torch._support.state_dicts import EXTRA_STATE
from rlrp_torch._support.tensors import full_precision
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.unrolled.network.base import Network
from rlrp_torch.unrolled.network.blocks import Dense
from rlrp_torch.unrolled.network.centring import Centring
from rlrp_torch.unrolled.network.filters import Planes, background
from rlrp_torch.unrolled.network.levelling import Levelling
from rlrp_torch.unrolled.network.lights import darkest_possible, without_lights
from rlrp_torch.unrolled.network.measurements import FACTS, Measurements
from rlrp_torch.unrolled.network.robust_step import Advice, RobustStep
from rlrp_torch.unrolled.network.smoothing import EdgeAwareSmoothing
from rlrp_torch.unrolled.network.spectral_prox import Belief, SpectralProx

_CONTEXT, _SMOOTHING_LEVELS = 32, 5


class UnrolledHQS(Network):
    """Each stage takes a robust step towards the data through Φ, and then a learned prox:

        z = argmin Σ w (Φz - b̃)² + ‖z - (u + v)‖²
        u, v = prox(z, u, v)

    A last data step gives back the detail of images whose noise is faint, and a learned edge-aware
    filter evens out the cartoon.

    Args:
        windows: For each stage, the even side of its spectral windows.
        widths, depths: The channels and residual blocks of each level of a stage's U-Net.
        iterations: Conjugate gradient steps in each data step. Masks need none.
        influence: The width of a perceptron that corrects each data step at each pixel, or 0.
        sees_clipping: Show the U-Nets which measurements lie at either end of the range, and
            level the result by the residuals' signs. Near black or white, those tell the true
            brightness.
        sees_skew: Move the result towards the mean of the noise, where that is skewed like speckle.
        heeds_outliers: Never follow a pixel that the noise estimate is sure is an outlier. On a
            nearly flat picture, the stages could otherwise keep salt as if it were detail.
        finds_lights: Under a blur, take lamps and stars out before the stages and put them back
            after. An image without negative values then also comes back without them.

    Example:
        >>> from rlrp_torch.unrolled.network import UnrolledHQS
        >>> UnrolledHQS(windows=(8, 16), widths=(8,), depths=(1,))(torch.rand(16, 16)).iterations
        tensor([2])
    """

    sees_clipping = sees_skew = finds_lights = False  # Those of a pickle which has none.

    def __init__(
        self,
        *,
        windows: Sequence[int] = (32, 64, 16, 32),
        widths: Sequence[int] = (32, 64, 96),
        depths: Sequence[int] = (1, 2, 1),
        iterations: int = 5,
        influence: int = 0,
        sees_clipping: bool = False,
        sees_skew: bool = False,
        heeds_outliers: bool = False,
        finds_lights: bool = False,
    ) -> None:
        super().__init__()
        if not windows or any(side < 2 or side % 2 for side in windows):
            raise ValueError(f"windows must hold an even side for each stage, not {windows}")
        if influence < 0:
            raise ValueError(f"influence must be a width or 0, not {influence}")
        check_limit("a window", max(windows), LARGEST_WINDOW)
        check_limit("iterations", iterations, MOST_LAYERS)
        self.stages, self.windows = len(windows), tuple(windows)
        self.sees_clipping, self.sees_skew = sees_clipping, sees_skew
        self.finds_lights = finds_lights
        self.facts = Dense(FACTS, _CONTEXT, gain=0.7)
        self.hidden_facts = nn.Sequential(
            Dense(FACTS, 2 * _CONTEXT), nn.SiLU(), Dense(2 * _CONTEXT, _CONTEXT, gain=0.5)
        )
        step = partial(RobustStep, _CONTEXT, iterations, influence, heeds_outliers=heeds_outliers)
        self.steps = nn.ModuleList(step() for _ in windows)
        self.proxes = nn.ModuleList(
            SpectralProx(side, widths, depths, _CONTEXT, int(sees_clipping)) for side in windows
        )
        self.last_step = step(last=True)
        self.smoothing = EdgeAwareSmoothing(_SMOOTHING_LEVELS, widths[0])
        if sees_clipping:
            self.levelling = Levelling(_CONTEXT)
        if sees_skew:
            self.centring = Centring()

    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: Weight | Noise | None = None,
        scale: float = 1.0,
        pattern: bool | Tensor = False,
    ) -> Decomposition:
        """`noise` and `scale` are those of `decompose`.

        With `pattern`, only a regular pattern is texture: a halftone screen, canvas or moiré.
        """
        parts = partial(self._parts, pattern=_by_image(pattern, observed))
        return self.split_by(parts, observed, operator, noise, scale)

    def floor_for(self, observed: Tensor, operator: Operator) -> Tensor | None:
        return darkest_possible(observed, operator) if self.finds_lights else None

    def _parts(self, observed: Tensor, operator: Operator, noise: Noise, pattern: Tensor) -> Tensor:
        if not self.finds_lights:
            return self._stages(observed, operator, noise, pattern)
        with full_precision(observed):
            rest, lights = without_lights(observed, operator, noise)
        cartoon, texture = self._stages(rest, operator, noise, pattern)
        return torch.stack([cartoon + lights, texture])

    def _stages(
        self, observed: Tensor, operator: Operator, noise: Noise, pattern: Tensor
    ) -> Tensor:
        with full_precision(observed):
            seen = Measurements(observed, operator, noise)
            facts, guess = seen.facts(pattern), seen.by_picture(seen.guess)
        pattern, smooth = seen.by_picture(pattern)[:, :1], background(guess)
        planes = Planes(guess, colour=seen.planes == 3, multiple=1)
        cues = [planes.of(seen.by_picture(seen.extreme))] if self.sees_clipping else []
        nothing = torch.zeros_like(guess[:, :1])
        belief = Belief(
            guess,
            torch.zeros_like(guess),
            Advice(nothing, nothing, nothing),
            self.facts(facts) + self.hidden_facts(facts),
        )
        for step, prox, side in zip(self.steps, self.proxes, self.windows, strict=True):
            with full_precision(observed):
                evidence = step(seen, belief.restored, belief.advice, belief.context)
                response = seen.response(side)
            belief = prox(evidence, belief, smooth, response, pattern, planes, cues)
        with full_precision(observed):
            prior = belief.restored
            if self.sees_clipping:
                prior = self.levelling(seen, prior, belief.context)
            if self.sees_skew:
                prior = self.centring(seen, prior)
            restored = self.last_step(seen, prior, belief.advice, belief.context).image

        before, after = planes.of(prior), planes.of(restored)
        evened = self.smoothing(before - belief.texture, after, belief.memory[0])
        cartoon = planes.images(evened.lerp(after - belief.texture, pattern))
        return seen.parts(restored.reshape_as(seen.guess), cartoon.reshape_as(seen.guess))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The whole state of a solver that sees no skew fits too, and then nothing is centred."""
        if self.sees_skew:
            idle = self.centring.idle_state(f"{prefix}centring.")
            missing = {prefix + name for name, _ in self.named_parameters()} - state.keys()
            if missing == idle.keys():
                state.update(idle)
            elif not missing:  # No release had these parameters without naming their estimator.
                state.setdefault(prefix + EXTRA_STATE, self.get_extra_state())
        super()._load_from_state_dict(state, prefix, *rest)


def _by_image(pattern: bool | Tensor, observed: Tensor) -> Tensor:
    """`pattern` as (N or 1, 1, 1, 1)."""
    if isinstance(pattern, bool | np.bool_):
        return observed.new_full((1, 1, 1, 1), bool(pattern))
    flags = isinstance(pattern, Tensor) and pattern.dtype == torch.bool
    if not (flags and pattern.shape in ((), (1,), (len(observed),))):
        raise ValueError(
            f"pattern must be True, False or a bool tensor of one for each image, got {pattern!r}"
        )
    return pattern.to(observed).view(-1, 1, 1, 1)
