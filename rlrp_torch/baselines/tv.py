"""Total variation alone, with a squared loss or with Huber's."""

import math
from typing import Any

from torch import Tensor

from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch.baselines.base import About, check_positive
from rlrp_torch.baselines.denoiser import SPLIT_SPACE, DenoisingBaseline
from rlrp_torch.baselines.levels import Levels
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.solvers.classical import PDHG, PPS
from rlrp_torch.solvers.result import Decomposition


class TV(DenoisingBaseline):
    """Restores by minimising τ TV(x) + ½‖Φx − b‖².

    Args:
        tau: The weight, set from the noise if left out.
        smoothing, texture: See `DenoisingBaseline`.
        options: Any option that `PPS` and `PDHG` share, such as `boundary`, `tol` or `max_iter`.
    """

    about = About(
        source="Rudin, Osher and Fatemi, Physica D 60, 1992",
        closeness="same model, another solver",
        search_space={"smoothing": (0.25, 2.5)},
        split_space=SPLIT_SPACE,
    )

    @shows_options_of(PPS, without=["loss"])
    def __init__(
        self,
        *,
        tau: float | None = None,
        smoothing: float = 1.0,
        texture: float = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(smoothing=smoothing, texture=texture)
        check_positive(tau=tau)
        self.tau, self.options = tau, options
        PPS(1.0, math.inf, 1.0, **options)  # A bad option is refused now, not at the first image.

    def restore(self, observed: Tensor, operator: Operator) -> Decomposition:
        tau = (
            self.tau
            or 0.9
            * self.smoothing
            * Levels.of(observed, operator, self.typical_noise(observed, operator)).weight()
        )
        return PPS(tau, math.inf, loss="squared", **self.options).split(observed, operator)


class HuberTV(TV):
    """Restores by minimising τ TV(x) + Σ ρ_c(Φx − b), which is RLRP with no texture.

    Args:
        c: Huber's threshold, set from the noise if left out.
        threshold: A factor on the automatic c: more treats fewer pixels as outliers.
        options: Those of `TV`.
    """

    about = About(
        source="total variation with Huber's loss",
        closeness="the standard method",
        search_space={"smoothing": (0.4, 2.0), "threshold": (0.25, 3.0)},
        split_space=SPLIT_SPACE,
    )

    @shows_options_of(TV, without=["beta", "r", "s"])
    def __init__(self, *, c: float | None = None, threshold: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        check_positive(c=c, threshold=threshold)
        self.c, self.threshold = c, threshold

    def restore(self, observed: Tensor, operator: Operator) -> Decomposition:
        levels = Levels.of(observed, operator, self.typical_noise(observed, operator), robust=True)
        # A c as low as τ would take the fine detail of a clean image for outliers.
        c = self.c or self.threshold * levels.weight(floor=0.03) / levels.gain
        # The loss pulls with at most c, so τ must follow a small c down.
        tau = self.tau or 0.55 * self.smoothing * min(self.threshold, 1) * levels.weight()
        solver = PPS if isinstance(operator, Identity) else PDHG
        return solver(tau, math.inf, c, **self.options).split(observed, operator)
