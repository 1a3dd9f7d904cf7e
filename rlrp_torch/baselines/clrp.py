"""CLRP: the RLRP model with a squared loss."""

from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.tensors import full_precision
from rlrp_torch.baselines.base import About, Baseline, check_positive
from rlrp_torch.baselines.levels import Levels
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.classical import PPS
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.terms import LowRank, TexturePrior


def _in_the_paper(tau: float, mu: float, beta: float, **changes: Any) -> dict[str, Any]:
    iteration = {"gamma": 1.6, "boundary": "periodic", "start": "paper", "svd": "full"}
    rule = {"stop": "change", "tol": 1e-2, "max_iter": 500}
    return {"tau": tau, "mu": mu, "beta": beta} | iteration | rule | changes


class CLRP(Baseline):
    """Minimises τ TV(u) + μ‖v‖_* + ½‖Φ(u + v) − b‖² by `PPS`.

    Args:
        tau, mu: The weights, set from the noise if left out.
        smoothing: A factor on both automatic weights.
        texture: A divisor of the automatic μ: more sends more to the texture.
        options: Any other option of `PPS`, such as `beta`, `boundary`, `tol` or `max_iter`.
    """

    about = About(
        source="Zhang and He, Signal Process. Image Commun. 96, 2021",
        closeness="as published",
        search_space={"smoothing": (0.3, 2.0), "texture": (0.5, 2.0)},
        published={
            "denoise": _in_the_paper(0.015, 0.2, 0.2),
            "denoise-synthetic": _in_the_paper(0.1, 2.0, 2.0, gamma=1.3),
            "mask": _in_the_paper(0.015, 0.2, 2.0, tol=2.5e-4),
            "sampling": _in_the_paper(0.015, 0.2, 2.0),
            "blur": _in_the_paper(1e-5, 1e-4, 1.5),
            "blur-synthetic": _in_the_paper(1e-3, 0.1, 0.1),
        },
    )

    @shows_options_of(PPS, without=["loss", "prior"])
    def __init__(
        self,
        *,
        tau: float | None = None,
        mu: float | None = None,
        smoothing: float = 1.0,
        texture: float = 1.0,
        **options: Any,
    ) -> None:
        super().__init__()
        check_positive(tau=tau, mu=mu, smoothing=smoothing, texture=texture)
        self.tau, self.mu, self.smoothing, self.texture = tau, mu, smoothing, texture
        self.options = options
        self.prior: TexturePrior = LowRank(svd=options.get("svd", "auto"))
        self._solver(1.0, 1.0)  # A bad option is refused now, not at the first image.

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        if self.tau and self.mu:
            return self._solver(self.tau, self.mu).split(observed, operator)
        with torch.no_grad(), full_precision(observed):
            levels, shape = (
                Levels.of(observed, operator, self.typical_noise(observed, operator)),
                operator.A_adjoint(observed).shape,
            )
        # On a clean image the floors decide, and the lower one of μ invites more texture.
        tau = 0.9 * self.smoothing * levels.weight(floor=0.04)
        mu = 0.75 * self.smoothing / self.texture * levels.weight(floor=0.02)
        solver = self._solver(self.tau or tau, self.mu or mu * self.prior.noise_norm(shape))
        return solver.split(observed, operator)

    def _solver(self, tau: float | Tensor, mu: float | Tensor) -> PPS:
        return PPS(tau, mu, loss="squared", prior=self.prior, **self.options)
