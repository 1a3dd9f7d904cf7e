"""`decompose`: the classical solvers, with every choice made from the image."""

import inspect
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_scale, check_weight, per_image
from rlrp_torch._support.devices import beside
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.tensors import full_precision, is_volume, never_compiled
from rlrp_torch.arrays import as_given, as_tensor, known_in, masked
from rlrp_torch.auto.censoring import censored, floor_of, is_blurred, without_outliers
from rlrp_torch.auto.measurements import split_measurements
from rlrp_torch.auto.network import Forces, WeightNetwork, check_network
from rlrp_torch.auto.plane_rule import choose_for_planes
from rlrp_torch.auto.readings import Seen
from rlrp_torch.auto.stripe_rule import choose_for_stripes
from rlrp_torch.auto.weight_rules import (
    at_convergence,
    forces_of,
    outline_factor,
    shipped_network,
    weights_for,
)
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.learned import estimator_with
from rlrp_torch.noise.units import Units
from rlrp_torch.operators import Identity, Operator, is_built_in
from rlrp_torch.operators.measurements import form_of, without_form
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
from rlrp_torch.terms import Loss, LowRank, PlaneLowRank, Stripes, TexturePrior, Variation
from rlrp_torch.terms.bounds import Bounds, Ends, check_bounds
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
# For `texture`, a pixel is half an outline at a logit this far below even odds.
_OUTLINE_MARGIN = 1.0


class Automatic(NoiseAware):
    """`decompose` as a module, for tensors. That function explains the options.

    Example:
        >>> rl.Automatic(texture=2)(torch.rand(16, 16)).texture.shape
        torch.Size([16, 16])
    """

    map_names = ("tau", "c", "bounds")
    takes_volumes = takes_measurements = True
    # A pickle may have none of these.
    bounds: Ends | None = None
    minds_blur = finds_bounds = False
    holds_estimator = False  # Without a network of its own, it follows today's and its estimate.

    def __init__(
        self,
        *,
        tau: Weight | None = None,
        mu: Weight | None = None,
        c: Weight | None = None,
        texture: float = 1.0,
        edges: bool | None = None,
        scale: float | None = None,
        noise: Weight | Noise | None = None,
        loss: str | Loss = "huber",
        prior: str | TexturePrior = "global",
        variation: str | Variation = "isotropic",
        colour: str | None = None,
        clipped: bool | None = None,
        bounds: Ends | None = None,
        spacing: Sequence[float] | None = None,
        boundary: str = "reflect",
        svd: str = "auto",
        stop: str = "rms",
        tol: float | None = None,
        max_iter: int | None = None,
        history: bool = False,
        network: WeightNetwork | None = None,
    ) -> None:
        super().__init__()
        check_weights(tau, mu, c)
        check_weight("texture", texture)
        check_network(network)
        if edges is None:
            edges = prior == "global" and tau is None and mu is None
        if not isinstance(edges, bool):
            raise TypeError(f"edges must be True or False, not {edges!r}")
        if noise is not None and not isinstance(noise, Noise):
            check_weight("noise", noise, zero=True)
        if colour is None:
            colour = "coupled" if edges else "separate"
        self.terms = Terms.named(
            loss=loss,
            prior=prior,
            variation=variation,
            colour=colour,
            boundary=boundary,
            spacing=spacing,
            svd=svd,
        )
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
        self.edges, self.history, self.network = edges, history, network
        if network is not None:
            self.holds_estimator, self.estimator = True, estimator_with()
        self.scale = 1.0 if scale is None else check_scale(scale)
        self.clipped = not self.terms.loss.convex if clipped is None else clipped
        # With all three weights the problem is the caller's own, and gets nothing unasked.
        self.minds_blur = len(self.given) < 3 and clipped is not False
        self.finds_bounds = len(self.given) < 3 and bounds is None
        self.bounds = check_bounds(bounds)

    @property
    def given(self) -> dict[str, Any]:
        """The weights that are not left to be chosen, by name."""
        weights = {"tau": self.tau, "mu": self.mu, "c": self.c}
        return {name: weight for name, weight in weights.items() if weight is not None}

    def noise_in(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
    ) -> Noise:
        return super().noise_in(observed, operator, self.noise if stated is None else stated)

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
            if not form_of(operator).picture:
                level = self.noise_in(observed, operator, noise).level
                return split_measurements(
                    self, observed, operator, level, scale, warm_start, callback
                )
            if is_volume(observed) and isinstance(self.terms.prior, PlaneLowRank | Stripes):
                raise ValueError("the priors planes and stripes take (C, H, W), and no volume")
            operator = without_form(operator)
            noise = self.noise_in(observed, operator, noise)
            contrast = self.contrast_in(observed, operator, noise, contrast)
            # A given weight, or strength of stripes, is in the caller's units.
            stated = self.given or getattr(self.terms.prior, "strength", None)
            counts = self.terms.loss.of_counts
            units = Units.of(observed, operator, noise, contrast, alike=not stated, counts=counts)
            seen = Seen.in_common(units, operator, noise, contrast)
            bounds = self._bounds_for(observed, operator)
            within = None if bounds is None else units.bounds(bounds)

            def own(parts: Decomposition) -> Decomposition:
                parts = units.own(parts)
                if bounds is None:
                    return parts
                cartoon = bounds.enforce(parts.cartoon, parts.texture)  # Against rounding.
                return replace(parts, cartoon=cartoon, restored=cartoon + parts.texture)

            start = warm_start and units.common(check_warm_start(warm_start, observed))
            tell = callback and (lambda iteration, parts: callback(iteration, own(parts)))
            if scale >= _REDUCING_SCALE and not self.given and not is_volume(observed):
                parts = self._solve_reduced(seen, scale, start, tell, within)
            else:
                parts = self._solve(seen, scale, start, tell, within)
            return replace(own(parts), noise=noise.overall.flatten())

    def _bounds_for(self, observed: Tensor, operator: Operator) -> Bounds | None:
        if self.bounds is not None:
            like = observed if is_built_in(operator) else operator.A_adjoint(observed)
            return Bounds.of(self.bounds, like)
        if is_blurred(operator) and self.finds_bounds:
            return Bounds.of((floor_of(observed), None), observed)
        return None

    def choose(self, seen: Seen) -> tuple[Weights, TexturePrior]:
        """τ, μ and c, and the prior as fitted to the images. A subclass may choose others."""
        prior, terms = self.terms.prior, self.terms
        if isinstance(prior, PlaneLowRank):
            return choose_for_planes(prior, terms, seen)
        if isinstance(prior, Stripes):
            return choose_for_stripes(prior, terms, seen)
        forces = self._forces(seen)
        weights = weights_for(forces, terms, seen, edges=self.edges)
        if self.edges and self.texture != 1 and is_built_in(seen.operator):
            # Outlines keep their price beside μ, or a design would fade along with its pattern.
            price = self.texture ** -(forces.outlines + _OUTLINE_MARGIN).sigmoid()
            weights = replace(weights, tau=weights.tau * price)
        return weights, replace(prior, exact_side=_EXACT_SIDE) if type(prior) is LowRank else prior

    def _forces(self, seen: Seen) -> Forces:
        network = beside(self.network or shipped_network(), seen.observed)
        return at_convergence(forces_of(network, seen), seen)

    def pose(
        self, seen: Seen, scale: float = 1.0, bounds: Ends | None = None
    ) -> tuple[Problem, Tensor]:
        """The problem to solve, and a guess at its image."""
        (observed, operator, noise, contrast), terms, given = seen, self.terms, self.given
        if len(given) < 3:
            chosen, prior = self.choose(seen)
            terms, given = replace(terms, prior=prior), vars(chosen) | given
        if self.edges and self.tau is not None and is_built_in(operator):
            like = observed[:, :1] if terms.variation.coupled else observed
            uniform = per_image("tau", self.tau, like, pixels=True)
            given["tau"] = uniform * outline_factor(self._forces(seen))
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
        # Under a blur, a lamp that was clipped would otherwise get dark rings.
        if self.clipped or (self.minds_blur and is_blurred(operator)):
            level, only_highlights = noise.by_channel, not self.clipped
            level = 0 * level if terms.loss.of_counts else level
            observed, clip = censored(observed, operator, level, only_highlights=only_highlights)
        weights = tau, mu, given["c"]
        problem = Problem.of(
            observed, operator, terms, weights, like=guess, clip=clip, bounds=bounds, contrast=unit
        )
        return problem, guess

    def rough_start(self, seen: Seen, scale: float = 1.0) -> Decomposition | None:
        """A rough solution of the paper's model, if this one's result depends on its start."""
        if self.terms.loss.convex and not self.terms.prior.unbiased:
            return None
        return self._convex(edges=self.edges, tol=_ROUGH_TOLERANCE)._solve(seen, scale)

    def _solve(
        self,
        seen: Seen,
        scale: float,
        start: Decomposition | None = None,
        callback: Callback | None = None,
        bounds: Ends | None = None,
        *,
        only_restores: bool = False,
    ) -> Decomposition:
        problem, guess = self.pose(seen, scale, bounds)
        layer, stopping = iteration_for(problem, edges=self.edges), self.stopping
        start = start or self.rough_start(seen, scale)
        slack: Tensor | float = 1.0
        if self.default_tol and problem.terms.convex and len(self.given) < 3:
            slack = (_SLACK_PER_NOISE * seen.noise.overall / problem.contrast).clamp(1, _MOST_SLACK)
        if only_restores:
            slack = slack * (_RESTORING_TOLERANCE if self.default_tol else 1)
        state = first_state(layer, problem, guess, start)
        del guess, start
        return solve(
            layer, problem, state, stopping, history=self.history, callback=callback, slack=slack
        )

    def _solve_reduced(
        self,
        seen: Seen,
        scale: float,
        start: Decomposition | None,
        callback: Callback | None,
        bounds: Ends | None,
    ) -> Decomposition:
        """Restore the image at full size, and split a reduced copy of the result."""
        whole = self._solve(seen, 1.0, start, callback, bounds, only_restores=True)
        small = reduced_copy(whole.restored, scale), Identity()
        as_it_is = self.terms.convex and not self.terms.loss.of_counts
        splitting = copy(self) if as_it_is else self._convex(self.texture, self.edges)
        splitting.clipped = splitting.history = False
        reduced = splitting._solve(Seen(*small, self.noise_in(*small, 0), seen.contrast), 1.0)
        return with_split_of(reduced, whole)

    def _convex(
        self, texture: float = 1.0, edges: bool = False, tol: float | None = None
    ) -> "Automatic":
        options: dict[str, Any] = {
            "boundary": self.terms.boundary,
            "spacing": self.terms.spacing,
            "network": self.network,
        }
        return Automatic(texture=texture, edges=edges, tol=tol, **options)


def iteration_for(problem: Problem, *, edges: bool) -> Iteration[Any, Any]:
    """The one that gets to the optimum soonest."""
    suits_admm = problem.terms.convex and is_built_in(problem.operator)
    # PPS's steps suit an even τ, and are far too short along the outlines.
    plain = not (edges or problem.bounds or problem.terms.loss.of_counts)
    if isinstance(problem.operator, Identity) and (plain or not suits_admm):
        return PPSIteration(sweeps=None)
    return (ADMMIteration if suits_admm else PDHGIteration)(sweeps=None)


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

    The noise is estimated, a small network draws maps of the weights, and that one convex problem
    is solved. The result's `weights` and `noise` say what was chosen, and `gap` certifies it.

    Args:
        image: a tensor (H, W), (C, H, W) or (N, C, H, W), or volumes (N, C, D, H, W). For a NumPy
            array or a PIL image the result holds NumPy arrays. Integers are scaled by their type's
            range. What is masked or fully transparent counts as missing.
        operator: what happened to the image: a `Mask`, a `Blur`, or anything with `A` and
            `A_adjoint`. `image` may then be its measurements (N, ...), real or complex.
        channel_axis: where the channels are, if not first; -1 for (H, W, 3).
        warm_start, callback: as for `PPS`.

    Keyword Args:
        texture: above 1 more goes to the texture, and below 1 less. It divides μ.
        edges: lower τ along the cartoon's outlines, which keeps them sharp and out of the texture.
            The channels are then coupled. It is on unless τ, μ or another prior is given, and
            False gives the paper's uniform τ.
        scale: how many times coarser than usual a pattern may be and still count as texture.
        tau, mu, c: weights to use in place of the automatic ones.
        noise: the noise level in place of the estimate, or a result of `estimate_noise`.
        loss, prior, variation, colour: the terms, as for `PPS`. The default is the paper's model,
            and the quickest. `prior="patches", loss="cauchy"` suits oblique texture. With
            `prior="stripes"` the texture is a sensor's stripes, and with `prior="planes"` it is
            what the channels share, such as a video's background.
        clipped: treat pixels piled at the darkest and brightest value as censored. By default
            that is done for the redescending losses, which would take them for outliers, and
            for the highlights under a blur.
        bounds: (low, high) for the restored image, with None for no bound. By default, a blurred
            channel without negative values has the lower bound 0.
        spacing: the distance between neighbours along each axis, such as (3, 1, 1) in a volume.
        boundary, svd, stop, tol, max_iter, history: as for `PPS`. Without `tol`, the patch prior
            runs a fixed 25 iterations.
        network: a `WeightNetwork` that `UnrolledAutomatic` has trained, in place of the shipped.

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
