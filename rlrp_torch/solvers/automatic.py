"""`decompose`: the classical solvers, with every choice made from the image."""

import inspect
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_scale, check_weight
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.tensors import full_precision, never_compiled
from rlrp_torch.core.arrays import as_given, as_tensor, known_in, masked
from rlrp_torch.core.noise_aware import NoiseAware
from rlrp_torch.core.result import Decomposition, Weights
from rlrp_torch.core.scale import reduced_copy, with_split_of
from rlrp_torch.core.units import Units
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.rules import noise_of
from rlrp_torch.noise.statistics import signal_size
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.solvers.censoring import censored
from rlrp_torch.solvers.choice import Choice, Seen, adjusted, choose, solver_for
from rlrp_torch.solvers.classical import check_warm_start
from rlrp_torch.solvers.constants import FITTED
from rlrp_torch.solvers.loop import Callback
from rlrp_torch.solvers.outlines import Outlines
from rlrp_torch.solvers.plan import Plan
from rlrp_torch.solvers.plane_rule import choose_for_planes
from rlrp_torch.solvers.problem import Terms, check_weights
from rlrp_torch.solvers.start import starting_guess, without_outliers
from rlrp_torch.solvers.stopping import Stopping
from rlrp_torch.solvers.stripe_rule import choose_for_stripes
from rlrp_torch.terms import Loss, PlaneLowRank, Stripes, TexturePrior

_TOLERANCES = {"rms": 5e-4, "change": 2e-3, "gap": 1e-3}
# By default a solve stops once it moves the parts by far less than the noise leaves in doubt.
_SLACK_PER_NOISE, _MOST_SLACK = 24, 4
# An unbiased prior's iterations are dear. By this many the restored image has stopped improving,
# while the two parts go on trading detail.
_UNBIASED_ITERATIONS = 25
#: From this scale on, a reduced copy is split.
REDUCING_SCALE = 2
# The solve at full size then only restores, and has a tolerance this many times as wide.
_RESTORING_TOLERANCE = 6
_ROUGH_TOLERANCE = 2e-3
# Steps and tolerances go by at most this many contrasts, so that a lamp cannot end a solve early.
_SPARSEST = 6
# A call that gives all three weights keeps its result from release to release.
_FOR_GIVEN_WEIGHTS = "rlrp_torch.legacy.given_weights"

choose.register(choose_for_planes)
choose.register(choose_for_stripes)


class Automatic(NoiseAware):
    """`decompose` as a module, for tensors. That function explains the options.

    Example:
        >>> rl.Automatic(texture=2)(torch.rand(16, 16)).texture.shape
        torch.Size([16, 16])
    """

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
        partly = len(self.given) < 3 and not (tau is None and mu is None)
        if isinstance(self.terms.prior, Stripes) and partly:
            raise ValueError("stripes take tau or mu only with all three weights; or use texture")
        self.edges, self.history = edges, history
        self.scale = 1.0 if scale is None else check_scale(scale)
        self.clipped = not self.terms.loss.convex if clipped is None else clipped

    @property
    def given(self) -> dict[str, Any]:
        """The weights that are not left to be chosen, by name."""
        weights = {"tau": self.tau, "mu": self.mu, "c": self.c}
        return {name: weight for name, weight in weights.items() if weight is not None}

    @property
    def _frozen(self) -> Any:
        return import_module(_FOR_GIVEN_WEIGHTS) if len(self.given) == 3 else None

    def noise_in(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
    ) -> Noise:
        """Nothing here was trained on an estimate, so a stored module follows the newest too."""
        estimate = partial(self._frozen.noise_in, self) if self._frozen else noise_of
        return estimate(observed, operator, self.noise if stated is None else stated)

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
        if isinstance(self.terms.prior, PlaneLowRank | Stripes) and (self.edges or scale != 1):
            raise ValueError("edges and scale do not go with the priors planes and stripes")
        with torch.no_grad(), full_precision(observed):
            noise = self.noise_in(observed, operator, noise)
            contrast = self.contrast_in(observed, operator, noise, contrast)
            seen = Seen(observed, operator, noise, contrast, self.terms, self.constants, scale)
            solve = partial(self._frozen.solve, self) if self._frozen else self._solve
            return replace(solve(seen, warm_start, callback), noise=noise.overall.flatten())

    def chosen_weights(
        self, observed: Tensor, operator: Operator, noise: Noise, contrast: Tensor
    ) -> Weights:
        """τ, μ and c, for each image or as maps. A subclass may choose others."""
        seen = Seen(observed, operator, noise, contrast, self.terms, self.constants)
        return choose(self.terms.prior, seen)

    def plan(self, seen: Seen) -> Plan:
        """Every choice, for an observation whose channels share one unit."""
        observed, operator, noise, contrast, _, constants, scale = seen
        terms = self.terms
        chosen = self.chosen_weights(observed, operator, noise, contrast)
        if isinstance(chosen, Choice):
            terms = replace(terms, prior=chosen.prior)
        assert noise.outliers is not None
        cleaned = without_outliers(observed, operator, noise.outliers)
        # Under heavy tails, a few pixels that hold most of the variance are outliers, and not ink.
        sparseness = (signal_size(cleaned, contrast, operator) / contrast).clamp_max(_SPARSEST)
        unit = contrast * sparseness ** (1 - noise.tails)
        guess, clip, outlines = starting_guess(cleaned, operator, terms.loss, unit), None, None
        if self.clipped:
            observed, clip = censored(observed, operator, noise.by_channel)
        if self.edges:
            outlines = Outlines(noise.overall, contrast, scale, constants.outlines, self.texture)
        slack = (_SLACK_PER_NOISE * noise.overall / unit).clamp(1, _MOST_SLACK)
        return Plan(
            observed=observed,
            operator=operator,
            terms=terms,
            weights=adjusted(replace(chosen, **self.given), scale, self.texture),
            solver=solver_for(operator, terms),
            outlines=outlines,
            stopping=self.stopping,
            clip=clip,
            guess=guess,
            unit=unit,
            slack=slack if self.default_tol and terms.convex else 1.0,
        )

    def convex_start(self, seen: Seen) -> Decomposition | None:
        """A rough solution of the paper's model, if this one's result depends on its start."""
        if self.terms.loss.convex and not self.terms.prior.unbiased:
            return None
        return self._convex(tol=_ROUGH_TOLERANCE).plan(seen).solve()

    def _solve(
        self, seen: Seen, start: Decomposition | None, callback: Callback | None
    ) -> Decomposition:
        observed, operator, noise, contrast, *_ = seen
        # A given weight, or strength of stripes, is in the caller's units.
        stated = self.given or getattr(self.terms.prior, "strength", None)
        units = Units.of(observed, operator, noise, contrast, alike=not stated)
        seen = seen._replace(
            observed=units.observed,
            noise=noise.map(lambda size: size / units.gain),
            contrast=units.contrast(contrast),
        )
        parts = self._solve_in_units(
            seen,
            start and units.common(check_warm_start(start, observed)),
            callback and (lambda iteration, parts: callback(iteration, units.own(parts))),
        )
        return units.own(parts)

    def _solve_in_units(
        self, seen: Seen, start: Decomposition | None, callback: Callback | None
    ) -> Decomposition:
        reduces = seen.scale >= REDUCING_SCALE and not self.given
        at_full_size = seen._replace(scale=1.0) if reduces else seen
        plan = self.plan(at_full_size)
        start = start or self.convex_start(at_full_size)
        if not reduces:
            return plan.solve(start, callback, history=self.history)
        # Restoring needs fewer iterations than a split.
        tol = self.stopping.tol * (_RESTORING_TOLERANCE if self.default_tol else 1)
        restoring = replace(plan, outlines=None, stopping=replace(self.stopping, tol=tol))
        whole = restoring.solve(start, callback, history=self.history)
        small = reduced_copy(whole.restored, seen.scale), Identity()
        copy = Seen(*small, noise_of(*small, 0), seen.contrast, self.terms, self.constants)
        splitting = self if self.terms.convex else self._convex(self.texture, self.edges)
        uncensored = replace(splitting.plan(copy), observed=copy.observed, clip=None)
        return with_split_of(uncensored.solve(), whole)

    def _convex(
        self, texture: float = 1.0, edges: bool = False, tol: float | None = None
    ) -> "Automatic":
        return Automatic(texture=texture, edges=edges, boundary=self.terms.boundary, tol=tol)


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
            best, and the default, which is the paper's model, is the quickest. With
            `prior="stripes"` the texture is a sensor's stripes, and with `prior="planes"` it is
            what the channels share, such as a video's background.
        clipped: treat pixels piled at the darkest and brightest value as censored. By default
            that is done for the redescending losses, which would take them for outliers.
        boundary, svd, stop, tol, max_iter, history: as for `PPS`. Without `tol`, the patch prior
            runs a fixed 25 iterations.

    Example:
        >>> image = torch.rand(16, 16)
        >>> parts = rl.decompose(image)
        >>> torch.allclose(parts.cartoon + parts.texture + parts.residual, image, atol=1e-6)
        True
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
