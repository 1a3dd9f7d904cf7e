"""The weights for planes that share their content."""

import math
from dataclasses import fields

import torch
from torch import Tensor

from rlrp_torch._support.tensors import image_max, image_sum, tiny
from rlrp_torch.auto.readings import Seen
from rlrp_torch.operators import first_guess, norm_bound
from rlrp_torch.operators.neighbourhoods import local_median
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.solvers.result import Weights
from rlrp_torch.terms.planes import FittedPlanes, PlaneLowRank

# τ and c in units of the noise, and μ in units of its largest singular value.
_TAU, _MU, _C = 1.5, 0.85, 0.8
# Clipped at c, heavy-tailed noise pulls with this share of its level.
_CLIPPED = 0.65
_LEAST_NOISE, _WIDEST_C = 0.005, 1e3
_REWEIGHTINGS, _FLAT = 5, 0.01


def choose_for_planes(
    prior: PlaneLowRank, terms: Terms, seen: Seen
) -> tuple[Weights, PlaneLowRank]:
    """μ keeps the noise out of the texture, and the mean plane is cheap enough to go there."""
    noise, like = seen.noise, first_guess(seen.operator, seen.observed)
    if like.shape[1] == 1:
        raise ValueError('prior="planes" needs several planes, as the channels: (planes, H, W)')
    level = torch.hypot(noise.overall, _LEAST_NOISE * seen.contrast)
    pull = level * norm_bound(seen.operator, like) * _CLIPPED**noise.tails
    planes, edge = like.shape[1], _MU * prior.noise_norm(like.shape)
    if prior.mean_weight is None:
        # Variation then costs a still picture more than its norm does, however smooth it is.
        weight = min(_TAU * math.sqrt(planes) / edge, 1)
        options = {field.name: getattr(prior, field.name) for field in fields(PlaneLowRank)}
        options["mean_weight"] = weight
        prior = FittedPlanes(**options, exposures=_exposures(like))
    tau = _TAU * pull * (math.sqrt(planes) if terms.variation.coupled else 1)
    c = _C * terms.loss.width * level / noise.tails.clamp_min(1 / _WIDEST_C)
    return Weights(tau, edge * pull, c), prior


def _exposures(planes: Tensor) -> Tensor:
    """The unit vector of each plane's slope against the mean plane, heedless of what moves."""
    planes = local_median(planes)
    planes = planes - planes.mean((2, 3), keepdim=True)
    planes = planes / image_max(planes.abs()).clamp_min(tiny(planes))
    mean, trust = planes.mean(1, keepdim=True), torch.ones_like(planes)
    for _ in range(_REWEIGHTINGS):  # Towards the least absolute deviations.
        sums = [(trust * mean * x).sum((2, 3), keepdim=True) + _FLAT for x in (planes, mean)]
        slopes = sums[0] / sums[1]
        trust = (planes - slopes * mean).abs_().add_(_FLAT).reciprocal_()
    return slopes / image_sum(slopes.square()).sqrt()
