"""The noise of measurements that are no picture, such as k-space or a sinogram.

Their neighbours say nothing about each other, so the level is read from a fit. Total variation is
fitted to the data, and to the data with a little noise of our own added. That shows what share of
any noise the fit leaves in its residual, and so how much there was.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_weight, per_image
from rlrp_torch._support.order import median
from rlrp_torch._support.tensors import for_each, full_precision, never_compiled, tiny, white_noise
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator, first_guess, known_pixels
from rlrp_torch.operators.analysis import noise_gain
from rlrp_torch.operators.statistics import contrast
from rlrp_torch.solvers.iterations.admm import ADMMIteration, ADMMState
from rlrp_torch.solvers.problem import Problem, Terms

# Each round fits under the weights for the level that the round before has found.
_ROUNDS, _ITERATIONS = 4, 12
# As shares of the image's contrast.
_FIRST_LEVEL, _LEAST_LEVEL = 0.03, 1e-4
# As multiples of the level.
_TAU, _C, _ADDED = 0.2, 2.0, 0.3


def noise_of_measurements(
    observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
) -> Noise:
    """White noise of one level for each image, which is that of each part of a complex value."""
    like = operator.A_adjoint(observed)
    if stated is None:
        with torch.no_grad(), full_precision(observed):
            return Noise.white(_fitted_level(observed, operator))
    level = stated.overall if isinstance(stated, Noise) else stated
    check_weight("noise", level, zero=True)
    return Noise.white(per_image("noise", level, like))


@never_compiled
def _fitted_level(observed: Tensor, operator: Operator) -> Tensor:
    known, guess = known_pixels(operator, observed), first_guess(operator, observed)
    unit, gain = contrast(guess), noise_gain(operator, guess)
    added = white_noise(observed) * (1 if known is None else known)
    iteration, terms = ADMMIteration(), Terms.named(colour="coupled")
    level, steps = _FIRST_LEVEL * unit * gain, None
    states: list[ADMMState] = []
    for _ in range(_ROUNDS):
        weights = _TAU * level * gain * math.sqrt(guess.shape[1]), math.inf, _C * level
        problem = Problem.of(observed, operator, terms, weights, like=guess, contrast=unit)
        noisier = observed + _ADDED * for_each(level, observed) * added
        problems = problem, replace(problem, observed=noisier)
        steps = iteration.steps(problem, guess, steps)
        if not states:
            guesses = guess, first_guess(operator, noisier)
            states = [iteration.start(*each) for each in zip(problems, guesses, strict=True)]
        for _ in range(_ITERATIONS):
            states = [iteration(*each, steps) for each in zip(states, problems, strict=True)]
        left, more = (
            each.observed - operator.A(state.cartoon)
            for state, each in zip(states, problems, strict=True)
        )
        size, response = (for_each(_typical(x, known), level) for x in (left, more - left))
        level = level * _ADDED * size / response.clamp_min(tiny(response))
        level = torch.maximum(level, _LEAST_LEVEL * unit * gain)
    return level


def _typical(values: Tensor, known: Tensor | None) -> Tensor:
    sizes = values.abs() if known is None else torch.where(known, values.abs(), torch.nan)
    return median(sizes.flatten(1))
