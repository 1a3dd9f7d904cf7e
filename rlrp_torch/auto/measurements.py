"""`decompose` for measurements that are no picture, such as k-space or a sinogram.

The network that draws maps of the weights reads pictures. Here the weights follow the force
Φᵀ(noise) on a pixel, and a rough solve finds the outlines. The numbers were chosen on photographs
and a phantom, under sampled spectra, tomography and random projections.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from rlrp_torch._support.tensors import axes_of, for_each
from rlrp_torch.auto.weight_rules import coupling
from rlrp_torch.operators import Operator, gradient
from rlrp_torch.operators.analysis import noise_gain
from rlrp_torch.operators.measurements import form_of
from rlrp_torch.operators.neighbourhoods import local_mean
from rlrp_torch.operators.statistics import contrast, mean_count, signal_size
from rlrp_torch.solvers.classical import first_state, solve
from rlrp_torch.solvers.iterations.admm import ADMMIteration
from rlrp_torch.solvers.loop import Callback
from rlrp_torch.solvers.problem import Problem, Terms
from rlrp_torch.solvers.result import Decomposition, Weights
from rlrp_torch.solvers.start import starting_guess
from rlrp_torch.solvers.stopping import Stopping
from rlrp_torch.terms import PlaneLowRank, Stripes, TotalVariation

if TYPE_CHECKING:
    from rlrp_torch.auto.automatic import Automatic

# τ over the force, which rises as this power of the noise's share of the contrast, up to 1.
_TAU, _TAU_POWER = 1.15, 0.18
# μ over τ and the norm of unit noise; and c over the level.
_MU, _C = 1.1, 2.5
# Data without noise are solved as if they had this share of the contrast.
_LEAST_NOISE = 0.003
# With `edges`, τ is this multiple where the cartoon is flat, and half that at this slope over the
# contrast.
_FLAT_TAU, _OUTLINE_SLOPE = 1.2, 0.2
_ROUGH = Stopping("rms", 1.5e-3, 100, every=4)


def split_measurements(
    method: "Automatic",
    observed: Tensor,
    operator: Operator,
    level: Tensor,
    scale: float,
    start: Decomposition | None,
    callback: Callback | None,
) -> Decomposition:
    """Solve under the method's options, for noise of this level."""
    terms, given = method.terms.for_images(form_of(operator)), method.given
    guess = starting_guess(observed, operator, terms.loss)
    unit = signal_size(guess, contrast(guess))
    if len(given) < 3:
        given = vars(_weights(terms, observed, operator, guess, level, unit)) | given
    tau = given["tau"] * max(scale, 1) ** 0.5
    mu = given["mu"] / min(scale, 1) ** 0.5 / method.texture
    problem = Problem.of(
        observed,
        operator,
        terms,
        (tau, mu, given["c"]),
        like=guess,
        bounds=method.bounds,
        contrast=unit,
    )
    iteration = ADMMIteration(sweeps=None)
    if method.edges:
        state = first_state(iteration, problem, guess, None)
        rough = solve(iteration, problem, state, _ROUGH, warn=False)
        problem, start = _sparing_outlines(problem, rough.cartoon), start or rough
    state = first_state(iteration, problem, guess, start)
    parts = solve(
        iteration, problem, state, method.stopping, history=method.history, callback=callback
    )
    return replace(parts, noise=level.flatten())


def _sparing_outlines(problem: Problem, cartoon: Tensor) -> Problem:
    terms, weights = problem.terms, problem.weights
    slopes = TotalVariation(coupled=True).length(gradient(cartoon, terms.boundary, terms.spacing))
    slopes = local_mean(slopes, axes_of(slopes)) / (_OUTLINE_SLOPE * problem.contrast)
    return replace(problem, weights=replace(weights, tau=weights.tau * _FLAT_TAU / (1 + slopes)))


def _weights(
    terms: Terms, observed: Tensor, operator: Operator, like: Tensor, level: Tensor, unit: Tensor
) -> Weights:
    if isinstance(terms.prior, PlaneLowRank | Stripes):
        raise ValueError("with the priors planes and stripes, such measurements need all weights")
    gain = noise_gain(operator, like).clamp_min(torch.finfo(like.dtype).eps)
    level = torch.hypot(level, _LEAST_NOISE * unit * gain)
    force = level * gain * (_TAU * (level / (unit * gain)) ** _TAU_POWER).clamp_max(1)
    if terms.loss.of_counts:
        force = force / for_each(mean_count(observed, operator), force)
    tau, mu = force * (2 / len(axes_of(like))) ** 0.5, _MU * force
    if terms.variation.coupled:
        tau = tau * coupling(like.shape[1])
    return Weights(tau, mu * terms.prior.noise_norm(like.shape), _C * terms.loss.width * level)
