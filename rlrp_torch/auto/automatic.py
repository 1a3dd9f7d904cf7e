"""`decompose`: the classical solvers, with every choice made from the image."""

import inspect
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_scale, check_weight
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.tensors import full_precision, never_compiled
from rlrp_torch.arrays import as_given, as_tensor, known_in, masked
from rlrp_torch.auto.censoring import censored, without_outliers
from rlrp_torch.auto.constants import FITTED
from rlrp_torch.auto.outlines import Outlines
from rlrp_torch.auto.plane_rule import choose_for_planes
from rlrp_torch.auto.stripe_rule import choose_for_stripes
from rlrp_torch.auto.weight_rules import Seen, choose_weights
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.learned import noise_of
from rlrp_torch.noise.units import Units
from rlrp_torch.operators import Identity, Operator, is_built_in
from rlrp_torch.operators.statistics import signal_size
from rlrp_torch.solvers.classical import check_stop, check_warm_start, first_state, solve
from rlrp_torch.solvers.iterations.admm import ADMMIteration
from rlrp_torch.solvers.iterations.base import Iteration
from rlrp_torch.solvers.iterations.pdhg import PDHGIteration
from rlrp_torch.solvers.iterations.pps import PPSIteration
from rlrp_torch.solvers.loop import Callback
from rlrp_torch.solvers.noise_aware import NoiseAware
from rlrp_torch.solvers.problem import Problem, Terms, check_weights
from rlrp_torch.solvers.result import Decomposition, Weights
from rlrp_torch.solvers.start import starting_guess
from rlrp_torch.solvers.stopping import Stopping
from rlrp_torch.terms import Loss, LowRank, PlaneLowRank, Stripes, TexturePrior
from rlrp_torch.wrappers.scale import reduced_copy, with_split_of

_TOLERANCES = {"rms": 5e-4, "change": 2e-3, "gap": 1e-3}
# By default a solve stops once it moves the parts by far less than the noise leaves in doubt.
_SLACK_PER_NOISE, _MOST_SLACK = 24, 4
# An unbiased prior's iterations are dear. By this many the restored image has stopped improving,
# while the two parts go on trading detail.
_UNBIASED_ITERATIONS = 25
# From this scale on, a reduced copy is split.
_REDUCING_SCALE = 2
# The solve at full size then only restores, and has a tolerance this many times as wide.
_RESTORING_TOLERANCE = 6
_ROUGH_TOLERANCE = 2e-3
# Steps and tolerances go by at most this many contrasts, so that a lamp cannot end a solve early.
_SPARSEST = 6
# With weights of its own choosing, `decompose` follows a subspace in small images too.
_EXACT_SIDE = 32
# The iterations of each round before the last, which need only show where the outlines are.
_OUTLINE_ROUNDS = (20, 15, 15)


class Automatic(NoiseAware):
    """`decompose` as a module, for tensors. That function explains the options.

    Example:
        >>> rl.Automatic(texture=2)(torch.rand(16, 16)).texture.shape
        torch.Size([16, 16])
    """

    constants = FITTED
    holds_estimator = False  # Nothing here was trained on an estimate, so it follows today's.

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
        check_stop(stop, self.terms)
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

    def noise_in(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
    ) -> Noise:
        return noise_of(observed, operator, self.noise if stated is None else stated)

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
            # A given weight, or strength of stripes, is in the caller's units.
            stated = self.given or getattr(self.terms.prior, "strength", None)
            units = Units.of(observed, operator, noise, contrast, alike=not stated)
            common = noise.map(lambda size: size / units.gain), units.contrast(contrast)
            seen = Seen(units.observed, operator, *common)
            start = warm_start and units.common(check_warm_start(warm_start, observed))
            tell = callback and (lambda iteration, parts: callback(iteration, units.own(parts)))
            if scale >= _REDUCING_SCALE and not self.given:
                parts = self._solve_reduced(seen, scale, start, tell)
            else:
                parts = self._solve(seen, scale, start, tell)
            return replace(units.own(parts), noise=noise.overall.flatten())

    def choose(self, seen: Seen) -> tuple[Weights, TexturePrior]:
        """τ, μ and c, and the prior as fitted to the images. A subclass may choose others."""
        prior, terms = self.terms.prior, self.terms
        if isinstance(prior, PlaneLowRank):
            return choose_for_planes(prior, terms, seen)
        if isinstance(prior, Stripes):
            return choose_for_stripes(prior, terms, seen)
        observed, operator, noise, contrast = seen
        weights = choose_weights(observed, operator, terms, noise, contrast, self.constants)
        return weights, replace(prior, exact_side=_EXACT_SIDE) if type(prior) is LowRank else prior

    def pose(self, seen: Seen, scale: float = 1.0) -> tuple[Problem, Tensor]:
        """The problem to solve, and a guess at its image."""
        (observed, operator, noise, contrast), terms, given = seen, self.terms, self.given
        if len(given) < 3:
            chosen, prior = self.choose(seen)
            terms, given = replace(terms, prior=prior), vars(chosen) | given
        # Enlarging an image s times multiplies both priors by s, and the automatic μ by √s, which
        # the ratio must undo. Neither weight falls for it, or noise would come through.
        tau = given["tau"] * max(scale, 1) ** 0.5
        mu = given["mu"] / min(scale, 1) ** 0.5 / self.texture
        assert noise.outliers is not None
        cleaned = without_outliers(observed, operator, noise.outliers)
        # Under heavy tails, a few pixels that hold most of the variance are outliers, and not ink.
        sparseness = (signal_size(cleaned, contrast, operator) / contrast).clamp_max(_SPARSEST)
        unit = contrast * sparseness ** (1 - noise.tails)
        guess, clip = starting_guess(cleaned, operator, terms.loss, unit), None
        if self.clipped:
            observed, clip = censored(observed, operator, noise.by_channel)
        weights = tau, mu, given["c"]
        problem = Problem.of(
            observed, operator, terms, weights, like=guess, clip=clip, contrast=unit
        )
        return problem, guess

    def rough_start(self, seen: Seen, scale: float = 1.0) -> Decomposition | None:
        """A rough solution of the paper's model, if this one's result depends on its start."""
        if self.terms.loss.convex and not self.terms.prior.unbiased:
            return None
        return self._convex(tol=_ROUGH_TOLERANCE)._solve(seen, scale)

    def _solve(
        self,
        seen: Seen,
        scale: float,
        start: Decomposition | None = None,
        callback: Callback | None = None,
        *,
        only_restores: bool = False,
    ) -> Decomposition:
        problem, guess = self.pose(seen, scale)
        layer, stopping = iteration_for(problem), self.stopping
        start, earlier = start or self.rough_start(seen, scale), 0
        slack: Tensor | float = 1.0
        if self.default_tol and problem.terms.convex and len(self.given) < 3:
            slack = (_SLACK_PER_NOISE * seen.noise.overall / problem.contrast).clamp(1, _MOST_SLACK)
        if only_restores:
            slack = slack * (_RESTORING_TOLERANCE if self.default_tol else 1)
        elif self.edges:
            # Brief rounds come first, each of which reweights τ for the next.
            constants = self.constants.outlines
            outlines = Outlines(seen.noise.overall, seen.contrast, scale, constants, self.texture)
            uniform, problem = problem, _with_tau(problem, outlines.first)
            for number, iterations in enumerate(_OUTLINE_ROUNDS, start=1):
                brief = Stopping("rms", 0, min(iterations, stopping.max_iter))
                start = solve(layer, problem, first_state(layer, problem, guess, start), brief)
                factor = outlines.factor(start, last=number == len(_OUTLINE_ROUNDS))
                problem, earlier = _with_tau(uniform, factor), earlier + brief.max_iter
        state = first_state(layer, problem, guess, start)
        del guess, start
        parts = solve(
            layer, problem, state, stopping, history=self.history, callback=callback, slack=slack
        )
        return replace(parts, iterations=parts.iterations + earlier)

    def _solve_reduced(
        self, seen: Seen, scale: float, start: Decomposition | None, callback: Callback | None
    ) -> Decomposition:
        """Restore the image at full size, and split a reduced copy of the result."""
        whole = self._solve(seen, 1.0, start, callback, only_restores=True)
        small = reduced_copy(whole.restored, scale), Identity()
        splitting = copy(self) if self.terms.convex else self._convex(self.texture, self.edges)
        splitting.clipped = splitting.history = False
        reduced = splitting._solve(Seen(*small, noise_of(*small, 0), seen.contrast), 1.0)
        return with_split_of(reduced, whole)

    def _convex(
        self, texture: float = 1.0, edges: bool = False, tol: float | None = None
    ) -> "Automatic":
        return Automatic(texture=texture, edges=edges, boundary=self.terms.boundary, tol=tol)


def iteration_for(problem: Problem) -> Iteration[Any, Any]:
    """The one that gets to the optimum soonest."""
    if isinstance(problem.operator, Identity):
        return PPSIteration(sweeps=None)
    suits_admm = problem.terms.convex and is_built_in(problem.operator)
    return (ADMMIteration if suits_admm else PDHGIteration)(sweeps=None)


def _with_tau(problem: Problem, factor: Weight) -> Problem:
    return replace(problem, weights=replace(problem.weights, tau=factor * problem.weights.tau))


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
