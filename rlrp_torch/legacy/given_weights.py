"""`decompose` with τ, μ and c all given, which goes on giving what it gave.

Its solver, its start, what it censors and the outlines that it finds are therefore the second
release's, and so are the estimates of the noise that they depend on.
"""

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight
from rlrp_torch.core.result import Decomposition, Weights
from rlrp_torch.core.scale import reduced_copy, with_split_of
from rlrp_torch.legacy.pilot import piloted_weights
from rlrp_torch.noise import statistics
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.rules import NEWEST, rule
from rlrp_torch.noise.statistics import signal_size
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.solvers.automatic import REDUCING_SCALE, Automatic
from rlrp_torch.solvers.censoring import censored
from rlrp_torch.solvers.choice import Seen, adjusted, quickest_form, solver_for
from rlrp_torch.solvers.classical import PDHG, PPS
from rlrp_torch.solvers.constants import OutlineConstants
from rlrp_torch.solvers.loop import Callback
from rlrp_torch.solvers.outlines import Outlines
from rlrp_torch.solvers.plan import Plan
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.solvers.stopping import Stopping
from rlrp_torch.terms import LowRank

_OUTLINES = OutlineConstants(
    first_tau=0.5,
    flat_tau=2.4,
    steep_tau=0.15,
    slope=0.15,
    colour_slope=0.035,
    texture=6.5,
    noise=0.12,
    sigma=0.45,
    lost_sigma=1.8,
)


def noise_in(
    options: Automatic, observed: Tensor, operator: Operator, stated: Weight | Noise | None
) -> Noise:
    first = options.clipped or not options.terms.convex
    return rule(1 if first else 2 if options.edges else NEWEST)(observed, operator, stated)


def solve(
    options: Automatic,
    seen: Seen,
    start: Decomposition | None,
    callback: Callback | None,
) -> Decomposition:
    seen = seen._replace(contrast=seen.contrast.mean(1, keepdim=True))
    observed, operator, noise, contrast, terms, *_ = seen
    if start is None and (terms.prior.unbiased or not terms.loss.convex):
        start = _convex_start(seen)
    clip = None
    if options.clipped:
        observed, clip = censored(observed, operator, noise.by_channel)
    outlines = Outlines(noise.overall, contrast, seen.scale, _OUTLINES)
    return Plan(
        observed=observed,
        operator=operator,
        terms=terms,
        weights=adjusted(Weights(**options.given), seen.scale, options.texture),
        solver=PPS if isinstance(operator, Identity) else PDHG,
        outlines=outlines if options.edges else None,
        stopping=options.stopping,
        clip=clip,
        sweeps=1,
    ).solve(start, callback, history=options.history)


def _convex_start(seen: Seen) -> Decomposition:
    """The paper's model, solved roughly with automatic weights."""
    if seen.scale >= REDUCING_SCALE:
        whole = _convex_start(seen._replace(scale=1.0))
        small = reduced_copy(whole.restored, seen.scale), Identity()
        copy = Seen(*small, rule(2)(*small, 0), seen.contrast, seen.terms, seen.constants)
        return with_split_of(_convex_start(copy), whole)
    observed, operator, noise, contrast, *_ = seen
    terms = Terms.named(prior=quickest_form(LowRank()), boundary=seen.terms.boundary)
    usual = statistics.contrast(observed, operator)
    weights, pilot = piloted_weights(observed, operator, noise, contrast)
    return Plan(
        observed=observed,
        operator=operator,
        terms=terms,
        weights=adjusted(weights, seen.scale, 1.0),
        solver=solver_for(operator, terms),
        outlines=None,
        stopping=Stopping("rms", 2e-3, 500, every=4),
        sweeps=1,
        unit=torch.where(noise.tails > 0, usual, signal_size(observed, usual, operator)),
    ).solve(pilot and pilot.continued)
