"""The model assembled in DeepInverse, for its Chambolle-Pock iteration.

DeepInverse has no nuclear norm, Huber loss or periodic gradient, so those are written here.
"""

from collections.abc import Callable
from typing import Any

import deepinv
import torch
from deepinv.optim.optim_iterators import CPIteration
from deepinv.utils import TensorList
from torch import Tensor

from experiments.benchmark.cases import Model
from experiments.benchmark.plain import Iterates, full_svt
from rlrp_torch.operators import Blur, Mask, first_guess, gradient, gradient_adjoint

Linear = Callable[[Tensor], Tensor]


class _Nuclear(deepinv.optim.Prior):
    def prox(self, x: Any, *args: Any, gamma: float = 1.0, **options: Any) -> Any:
        return TensorList([x[0], full_svt(x[1], gamma)])


class _VariationAndMisfit(deepinv.optim.DataFidelity):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.tau, self.c, self.variation = model.tau, model.c, deepinv.models.TVDenoiser()

    def prox_conjugate(self, x: Any, y: Tensor, *args: Any, gamma: float = 1.0) -> Any:
        misfit = ((x[1] - gamma * y) / (1 + gamma)).clamp(-self.c, self.c)
        return TensorList([self.variation.prox_sigma_g_conj(x[0], self.tau), misfit])


def iterates(model: Model, sigma: float, eta: float) -> Iterates:
    physics, (nabla, nabla_adjoint) = _physics(model), _gradient(model)

    def stacked(x: Any) -> Any:
        return TensorList([nabla(x[0]), physics.A(x[0] + x[1])])

    def stacked_adjoint(dual: Any) -> Any:
        pull = physics.A_adjoint(dual[1])
        return TensorList([nabla_adjoint(dual[0]) + pull, pull])

    settings = {"K": stacked, "K_adjoint": stacked_adjoint, "lambda": model.mu, "g_param": None}
    settings |= {"stepsize": eta, "stepsize_dual": sigma, "beta": 1.0}
    guess = first_guess(model.operator, model.observed)
    start = TensorList([guess, torch.zeros_like(guess)])
    state = {"est": (start, start, 0 * stacked(start))}
    # This is the step that `deepinv.optim.PDCP` repeats, without its record of costs.
    iteration, terms = CPIteration(has_cost=False), (_VariationAndMisfit(model), _Nuclear())
    while True:
        state = iteration(state, *terms, settings, model.observed, physics)
        yield state["est"][0][0], state["est"][0][1]


def _gradient(model: Model) -> tuple[Linear, Linear]:
    if model.boundary == "reflect":
        return deepinv.models.TVDenoiser.nabla, deepinv.models.TVDenoiser.nabla_adjoint
    return (
        lambda u: torch.stack(gradient(u, "periodic").unbind(1), -1),
        lambda p: gradient_adjoint(p.movedim(-1, 1), "periodic"),
    )


def _physics(model: Model) -> Any:
    operator, shape, device = model.operator, tuple(model.observed.shape[1:]), model.observed.device
    if isinstance(operator, Mask):
        return deepinv.physics.Inpainting(
            shape, operator.known.expand(shape).float(), device=device
        )
    if isinstance(operator, Blur) and operator.boundary == "periodic":
        return deepinv.physics.BlurFFT(shape, operator.kernel[None, None], device=device)
    # Its "reflect" padding leaves out the edge pixel, which is another model, so it borrows ours.
    return operator
