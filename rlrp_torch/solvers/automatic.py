"""`decompose`: the classical solvers, with every choice made from the image."""

import inspect
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_weight
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.tensors import full_precision, image_max, image_sum, never_compiled
from rlrp_torch.core.arrays import as_given, as_tensor, known_in, masked
from rlrp_torch.core.method import Method
from rlrp_torch.core.result import Decomposition
from rlrp_torch.noise import first_rule as noise_level
from rlrp_torch.operators import Identity, Operator, known_pixels
from rlrp_torch.solvers.classical import PDHG, PPS
from rlrp_torch.solvers.loop import Callback
from rlrp_torch.solvers.problem import Terms, check_weights
from rlrp_torch.solvers.stopping import Stopping
from rlrp_torch.solvers.weight_rules import choose_weights
from rlrp_torch.terms import Loss, TexturePrior

_TOLERANCES = {"rms": 5e-4, "change": 2e-3, "gap": 1e-3}
# An unbiased prior's iterations are dear. By this many the restored image has stopped improving,
# while the two parts go on trading detail.
_UNBIASED_ITERATIONS = 25
# Clipping shows as at least this share of the pixels at the darkest or brightest value.
_PILE = 0.002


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
        if self.terms.prior.unbiased and tol is None:
            tol, max_iter = 0, _UNBIASED_ITERATIONS if max_iter is None else max_iter
        self.stopping = Stopping(
            stop,
            _TOLERANCES.get(stop, 0) if tol is None else tol,
            500 if max_iter is None else max_iter,
        )
        self.tau, self.mu, self.c, self.texture, self.noise = tau, mu, c, texture, noise
        self.clipped = not self.terms.loss.convex if clipped is None else clipped
        self.history = history

    @never_compiled
    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: Weight | None = None,
        contrast: Weight | None = None,
        warm_start: Decomposition | None = None,
        callback: Callback | None = None,
    ) -> Decomposition:
        """Tiles of one image are all given its `noise` and `contrast`."""
        with torch.no_grad(), full_precision(observed):
            noise = self.noise if noise is None else noise
            level, spread = noise_level.levels(observed, operator, noise, contrast)
            tau, mu, c = self.tau, self.mu, self.c
            if tau is None or mu is None or c is None:
                chosen = choose_weights(observed, operator, self.terms, level, spread)
                tau = chosen.tau if tau is None else tau
                mu = chosen.mu if mu is None else mu
                c = chosen.c if c is None else c
            if warm_start is None and (self.terms.prior.unbiased or not self.terms.loss.convex):
                convex = Automatic(boundary=self.terms.boundary, tol=2e-3)
                warm_start = convex.split(observed, operator, noise=level, contrast=spread)
            clip = None
            if self.clipped:
                observed, clip = _censored(observed, operator, level)
        solver = (PPS if isinstance(operator, Identity) else PDHG)(
            tau,
            mu / self.texture,
            c,
            loss=self.terms.loss,
            prior=self.terms.prior,
            colour=self.terms.variation,
            clip=clip,
            boundary=self.terms.boundary,
            stop=self.stopping.rule,
            tol=self.stopping.tol,
            max_iter=self.stopping.max_iter,
            history=self.history,
        )
        parts = solver.split(observed, operator, warm_start=warm_start, callback=callback)
        return replace(parts, noise=level.flatten())


def _censored(
    observed: Tensor, operator: Operator, noise: Tensor
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Find the piles that clipping left, and return the observation and bounds that censor them.

    A clipped pixel stood somewhat beyond the bound, so it is moved out by half the noise level.
    """
    known = known_pixels(operator, observed)
    known = torch.ones_like(observed, dtype=torch.bool) if known is None else known
    high, low = (
        sign * image_max(torch.where(known, sign * observed, -torch.inf)) for sign in (1, -1)
    )
    bounds = []
    for sign, end in ((-1, low), (1, high)):
        piled = known & (observed == end)
        enough = image_sum(piled) >= (_PILE * image_sum(known)).clamp_min(2)
        enough &= high > low
        bound = end + sign * noise / 2
        observed = torch.where(piled & enough, bound, observed)
        bounds.append(torch.where(enough, bound, sign * torch.inf))
    return observed, (bounds[0], bounds[1])


@shows_options_of(Automatic)
def decompose(
    image: Any,
    operator: Operator | None = None,
    *,
    channel_axis: int | None = None,
    warm_start: Decomposition | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Decomposition[Any]:
    """Split an image into a cartoon and a texture, and restore it.

    The noise is estimated, and the weights, the solver and its steps are chosen from it. The
    result's `weights` and `noise` say what was chosen.

    Args:
        image: a tensor (H, W), (C, H, W) or (N, C, H, W). For a NumPy array or a PIL image the
            result holds NumPy arrays. Integers are scaled by their type's range. What is masked or
            fully transparent counts as missing.
        operator: what happened to the image: a `Mask`, a `Blur`, or anything with `A` and
            `A_adjoint`.
        channel_axis: where the channels are, if not first; -1 for (H, W, 3).
        warm_start, callback: as for `PPS`.

    Keyword Args:
        texture: above 1 more goes to the texture, and below 1 less. It divides μ.
        tau, mu, c: weights to use in place of the automatic ones.
        noise: the noise level, in place of the estimate.
        loss, prior, colour: the terms, as for `PPS`. `prior="patches", loss="cauchy"` restores
            best, and the default, which is the paper's model, is the quickest.
        clipped: treat pixels piled at the darkest and brightest value as censored. By default
            that is done for the redescending losses, which would take them for outliers.
        boundary, svd, stop, tol, max_iter, history: as for `PPS`. Without `tol`, the patch prior
            runs a fixed 25 iterations.
    """
    known = list(inspect.signature(Automatic.__init__).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"decompose has no option {unknown[0]!r}; it has {', '.join(known)}. "
            "A mask or a blur is its second argument: rl.Mask(known), rl.Blur(kernel)"
        )
    observed, channel_axis = as_tensor(image, channel_axis)
    operator = masked(operator, known_in(image, channel_axis))
    parts = Automatic(**options)(observed, operator, warm_start=warm_start, callback=callback)
    return as_given(parts, image, channel_axis)
