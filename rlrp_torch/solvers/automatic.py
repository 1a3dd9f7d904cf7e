"""`decompose`: the classical solvers, with every choice made from the image."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rlrp_torch.operators import Identity, Operator
from rlrp_torch.solvers.arrays import as_given, as_tensor
from rlrp_torch.solvers.classical import PDHG, PPS
from rlrp_torch.solvers.loop import Callback
from rlrp_torch.solvers.method import Method
from rlrp_torch.solvers.noise_level import estimate_noise
from rlrp_torch.solvers.problem import Terms, Weight, check_weight, check_weights, per_image
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.solvers.stopping import Stopping
from rlrp_torch.solvers.weight_rules import choose_weights
from rlrp_torch.tensors import full_precision, never_compiled
from rlrp_torch.terms import Loss, TexturePrior


class Automatic(Method):
    """The method behind `decompose`, which lists the options."""

    def __init__(
        self,
        *,
        tau: Weight | None = None,
        mu: Weight | None = None,
        c: Weight | None = None,
        texture: float = 1.0,
        noise: Weight | None = None,
        loss: str | Loss = "huber",
        prior: str | TexturePrior = "global",
        colour: str = "separate",
        clipped: bool | None = None,
        boundary: str = "reflect",
        svd: str = "auto",
        stop: str = "rms",
        tol: float | None = None,
        max_iter: int | None = None,
        history: bool = False,
    ) -> None:
        super().__init__()
        check_weights(tau, mu, c)
        check_weight("texture", texture)
        if noise is not None:
            check_weight("noise", noise, zero=True)
        self.terms = Terms.named(loss=loss, prior=prior, colour=colour, boundary=boundary, svd=svd)
        self.stopping = Stopping(stop, 3e-4 if tol is None else tol, max_iter or 500)
        self.tau, self.mu, self.c, self.texture, self.noise = tau, mu, c, texture, noise
        self.clipped, self.history = clipped, history

    @never_compiled
    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: Weight | None = None,
        warm_start: Decomposition | None = None,
        callback: Callback | None = None,
    ) -> Decomposition:
        noise = self.noise if noise is None else noise
        with torch.no_grad(), full_precision(observed):
            level = (
                estimate_noise(observed, operator)
                if noise is None
                else per_image("noise", noise, observed)
            )
            chosen = choose_weights(observed, operator, self.terms, level)
        solver = (PPS if isinstance(operator, Identity) else PDHG)(
            chosen.tau if self.tau is None else self.tau,
            chosen.mu / self.texture if self.mu is None else self.mu,
            chosen.c if self.c is None else self.c,
            loss=self.terms.loss,
            prior=self.terms.prior,
            colour=self.terms.variation,
            boundary=self.terms.boundary,
            stop=self.stopping.rule,
            tol=self.stopping.tol,
            max_iter=self.stopping.max_iter,
            history=self.history,
        )
        parts = solver.split(observed, operator, warm_start=warm_start, callback=callback)
        return replace(parts, noise=level.flatten())


def decompose(
    image: Any,
    operator: Operator | None = None,
    *,
    channel_axis: int | None = None,
    warm_start: Decomposition | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Decomposition[Any]:
    """Split an image into a cartoon and a texture, and restore it."""
    observed, channel_axis = as_tensor(image, channel_axis)
    parts = Automatic(**options)(observed, operator, warm_start=warm_start, callback=callback)
    return as_given(parts, image, channel_axis)
