"""`decompose`: the classical solvers, with every choice made from the image."""

import copy
import inspect
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_scale, check_weight, per_image
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.tensors import full_precision, never_compiled
from rlrp_torch.core.arrays import as_given, as_tensor, known_in, masked
from rlrp_torch.core.noise_aware import NoiseAware, first_noise
from rlrp_torch.core.result import Decomposition, Weights
from rlrp_torch.core.scale import enlarged_cartoon, reduced_copy
from rlrp_torch.core.units import Units
from rlrp_torch.noise.estimate import Noise, noise_of
from rlrp_torch.noise.statistics import signal_size
from rlrp_torch.operators import Identity, Operator, is_built_in
from rlrp_torch.solvers.admm import suits_admm
from rlrp_torch.solvers.censoring import censored
from rlrp_torch.solvers.classical import ADMM, PDHG, PPS, check_warm_start
from rlrp_torch.solvers.constants import FITTED
from rlrp_torch.solvers.loop import Callback
from rlrp_torch.solvers.outlines import outline_factor
from rlrp_torch.solvers.pilot import Pilot, PilotedWeights, quickest_form
from rlrp_torch.solvers.problem import Terms, check_weights
from rlrp_torch.solvers.stopping import Stopping
from rlrp_torch.solvers.weight_rules import choose_weights
from rlrp_torch.terms import Loss, TexturePrior

_TOLERANCES = {"rms": 5e-4, "change": 2e-3, "gap": 1e-3}
# By default a solve stops once it moves the parts by far less than the noise leaves in doubt.
_SLACK_PER_NOISE, _MOST_SLACK = 24, 4
# An unbiased prior's iterations are dear. By this many the restored image has stopped improving,
# while the two parts go on trading detail.
_UNBIASED_ITERATIONS = 25
# The iterations of each round before the last, which need only show where the outlines are.
_OUTLINE_ROUNDS = (20, 15, 15)
# From this scale on a reduced copy is split, and the solve at full size, which then only restores,
# has a tolerance this many times as wide.
_REDUCING_SCALE, _RESTORING_TOLERANCE = 2, 6


class _Seen(NamedTuple):
    """An observation whose channels share one unit, and what was measured on it."""

    observed: Tensor
    operator: Operator
    noise: Noise
    contrast: Tensor


class Automatic(NoiseAware):
    """`decompose` as a module, for tensors. That function explains the options."""

    constants = FITTED
    edges, scale, default_tol = False, 1.0, False  # For pickles of the first release.

    def __init__(
        self,
        *,
        tau: Weight | None = None,
        mu: Weight | None = None,
        c: Weight | None = None,
        texture: float = 1.0,
        edges: bool = False,
        scale: float | None = None,
        noise: Weight | Noise | None = None,
        loss: str | Loss = "huber",
        prior: str | TexturePrior = "global",
        colour: str | None = None,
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
        if not isinstance(edges, bool):
            raise TypeError(f"edges must be True or False, not {edges!r}")
        if noise is not None and not isinstance(noise, Noise):
            check_weight("noise", noise, zero=True)
        if colour is None:
            colour = "coupled" if edges else "separate"
        self.terms = Terms.named(loss=loss, prior=prior, colour=colour, boundary=boundary, svd=svd)
        if self.terms.prior.unbiased and tol is None:
            tol, max_iter = 0, _UNBIASED_ITERATIONS if max_iter is None else max_iter
        self.stopping = Stopping(
            stop,
            _TOLERANCES.get(stop, 0) if tol is None else tol,
            500 if max_iter is None else max_iter,
        )
        self.default_tol = tol is None
        self.tau, self.mu, self.c, self.texture, self.noise = tau, mu, c, texture, noise
        self.edges, self.history = edges, history
        self.scale = 1.0 if scale is None else check_scale(scale)
        self.clipped = not self.terms.loss.convex if clipped is None else clipped

    def noise_in(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
    ) -> Noise:
        stated = self.noise if stated is None else stated
        # Where the solve starts and what it censors depend on the noise, and given weights must
        # go on giving the result that they gave.
        if self._given == 3 and (self.clipped or not self.terms.convex):
            return first_noise(observed, operator, stated)
        return super().noise_in(observed, operator, stated)

    @property
    def _given(self) -> int:
        return sum(weight is not None for weight in (self.tau, self.mu, self.c))

    @never_compiled
    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: Weight | Noise | None = None,
        contrast: Weight | None = None,
        scale: float | None = None,
        warm_start: Decomposition | None = None,
        callback: Callback | None = None,
    ) -> Decomposition:
        """Tiles of one image are all given its `noise`, and the `contrast` of its channels."""
        scale = check_scale(self.scale if scale is None else scale)
        with torch.no_grad(), full_precision(observed):
            noise = self.noise_in(observed, operator, noise)
            contrast = self.contrast_in(observed, operator, noise, contrast)
            level = noise.overall.flatten()
            # A given weight is in the caller's units, and any other operator may mix the channels.
            if contrast.shape[1] == 1 or self._given or not is_built_in(operator):
                seen = _Seen(observed, operator, noise, contrast.mean(1, keepdim=True))
                return replace(self._solve(seen, scale, warm_start, callback), noise=level)
            units = Units.of(observed, operator, noise, contrast)
            seen = _Seen(
                units.observed(observed, operator),
                operator,
                noise.map(lambda level: level / units.gain),
                (contrast / units.gain).mean(1, keepdim=True),
            )
            parts = self._solve(
                seen,
                scale,
                warm_start and units.common(check_warm_start(warm_start, observed)),
                callback and (lambda iteration, parts: callback(iteration, units.own(parts))),
            )
            return replace(units.own(parts), noise=level)

    def _solve(
        self,
        seen: _Seen,
        scale: float = 1.0,
        start: Decomposition | None = None,
        callback: Callback | None = None,
    ) -> Decomposition:
        if scale >= _REDUCING_SCALE and not self._given:
            return self._solve_reduced(seen, scale, start, callback)
        observed, operator, noise, contrast = seen
        weights = self._weights(seen, scale)
        if start is None and (self.terms.prior.unbiased or not self.terms.loss.convex):
            start = Automatic(boundary=self.terms.boundary, tol=2e-3)._solve(seen, scale)
        clip, begin = None, start or (weights.pilot and weights.pilot.continued)
        if self.clipped:
            observed, clip = censored(observed, operator, noise.by_channel)
        unit, slack = self._units_of_change(observed, operator, noise)
        factor: Weight = self.constants.first_tau if self.edges else 1
        tau, earlier = weights.tau, 0
        for iterations in _OUTLINE_ROUNDS if self.edges else ():
            brief = Stopping("rms", 0, min(iterations, self.stopping.max_iter))
            solver = self._solver(operator, replace(weights, tau=factor * tau), clip, brief)
            begin = so_far = solver.split(observed, operator, warm_start=begin, unit=unit)
            factor = outline_factor(so_far, noise.overall, contrast, scale, self.constants)
            tau = per_image("tau", tau, so_far.cartoon, pixels=True)
            earlier += brief.max_iter
        solver = self._solver(operator, replace(weights, tau=factor * tau), clip, self.stopping)
        parts = solver.split(
            observed, operator, warm_start=begin, callback=callback, unit=unit, slack=slack
        )
        return replace(parts, iterations=parts.iterations + earlier)

    def _units_of_change(
        self, observed: Tensor, operator: Operator, noise: Noise
    ) -> tuple[Tensor | None, Tensor | float]:
        """The solver's `unit` and `slack`. Given weights keep its defaults."""
        if self._given == 3:
            return None, 1.0
        unit = signal_size(observed, operator, noise.tails)
        if not (self.default_tol and self.terms.convex):
            return unit, 1.0
        return unit, (_SLACK_PER_NOISE * noise.overall / unit).clamp(1, _MOST_SLACK)

    def _solve_reduced(
        self, seen: _Seen, scale: float, start: Decomposition | None, callback: Callback | None
    ) -> Decomposition:
        """Restore at full size, which needs fewer iterations than a split, and split a copy."""
        tol = self.stopping.tol * (_RESTORING_TOLERANCE if self.default_tol else 1)
        restoring = self._but(edges=False, stopping=replace(self.stopping, tol=tol))
        whole = restoring._solve(seen, 1, start, callback)
        splitting = self._but(clipped=False, history=False)
        if self.terms.prior.unbiased or not self.terms.convex:
            splitting = Automatic(
                texture=self.texture, edges=self.edges, boundary=self.terms.boundary
            )
        small = reduced_copy(whole.restored, scale), Identity()
        parts = splitting._solve(_Seen(*small, noise_of(*small, 0), seen.contrast))
        cartoon = enlarged_cartoon(parts.cartoon, whole.cartoon)
        return replace(
            whole,
            cartoon=cartoon,
            texture=whole.restored - cartoon,
            iterations=whole.iterations + parts.iterations,
            converged=whole.converged & parts.converged,
            state=None,
            certify=parts.certify,
        )

    def _but(self, **changes: Any) -> "Automatic":
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def chosen_weights(
        self, observed: Tensor, operator: Operator, noise: Noise, contrast: Tensor
    ) -> Weights:
        """One τ, μ and c for each image. A subclass may choose others."""
        return choose_weights(observed, operator, self.terms, noise, contrast, self.constants)

    def _weights(self, seen: _Seen, scale: float) -> PilotedWeights:
        """The given weights, and for the others chosen ones that follow the noise's level."""
        weights: dict[str, Any] = {"tau": self.tau, "mu": self.mu, "c": self.c}
        pilot: Pilot | None = None
        if self._given < 3:
            chosen = self.chosen_weights(*seen)
            pilot = chosen.pilot if isinstance(chosen, PilotedWeights) else None
            for_c = seen.noise.variation
            for_tau = for_c if is_built_in(seen.operator) else torch.ones_like(seen.contrast)
            if self.terms.variation.coupled:
                for_tau = for_tau.mean(1, keepdim=True)
            automatic = {"tau": chosen.tau * for_tau, "mu": chosen.mu, "c": chosen.c * for_c}
            weights = {k: automatic[k] if given is None else given for k, given in weights.items()}
        # Enlarging an image s times multiplies both priors by s, and the automatic μ by √s, which
        # the ratio must undo. Neither weight falls for it, or noise would come through.
        tau, mu = weights["tau"] * max(scale, 1) ** 0.5, weights["mu"] / min(scale, 1) ** 0.5
        return PilotedWeights(tau, mu / self.texture, weights["c"], pilot)

    def _solver(
        self, operator: Operator, weights: Weights, clip: Any, stopping: Stopping
    ) -> PPS | PDHG | ADMM:
        # Given weights keep the solver, and so the iterates, that they always had.
        chosen = self._given < 3
        for_operator = ADMM if chosen and suits_admm(operator, self.terms) else PDHG
        return (PPS if isinstance(operator, Identity) else for_operator)(
            weights.tau,
            weights.mu,
            weights.c,
            loss=self.terms.loss,
            prior=quickest_form(self.terms.prior) if chosen else self.terms.prior,
            colour=self.terms.variation,
            clip=clip,
            boundary=self.terms.boundary,
            stop=stopping.rule,
            tol=stopping.tol,
            max_iter=stopping.max_iter,
            history=self.history and stopping is self.stopping,
        )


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
        edges: lower τ along the cartoon's outlines and solve again, which keeps them sharp and out
            of the texture. The channels are then coupled, and the gap is that of the last round.
        scale: how many times coarser than usual a pattern may be and still count as texture.
        tau, mu, c: weights to use in place of the automatic ones.
        noise: the noise level in place of the estimate, or a result of `estimate_noise`.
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
