"""What `decompose` chooses from, and what it chooses. Each kind of prior may have its own rule."""

from dataclasses import dataclass, replace
from functools import singledispatch
from typing import NamedTuple

from torch import Tensor

from rlrp_torch.core.result import Weights
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.solvers.admm import suits_admm
from rlrp_torch.solvers.classical import ADMM, PDHG, PPS
from rlrp_torch.solvers.constants import Constants
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.solvers.weight_rules import choose_weights
from rlrp_torch.terms import LowRank, TexturePrior

# With weights of its own choosing, `decompose` need not repeat the exact SVT's iterates.
_EXACT_SIDE = 32


class Seen(NamedTuple):
    """An observation, what was measured on it, and the model to split it by."""

    observed: Tensor
    operator: Operator
    noise: Noise
    contrast: Tensor
    terms: Terms
    constants: Constants
    scale: float = 1.0


@dataclass(frozen=True)
class Choice(Weights):
    """Weights, and the prior as it was fitted to the images."""

    prior: TexturePrior


@singledispatch
def choose(prior: TexturePrior, seen: Seen) -> Choice:
    """The weights for these images. A prior with a rule of its own registers it here."""
    observed, operator, noise, contrast, terms, constants, *_ = seen
    weights = choose_weights(observed, operator, terms, noise, contrast, constants)
    return Choice(weights.tau, weights.mu, weights.c, quickest_form(prior))


def quickest_form(prior: TexturePrior) -> TexturePrior:
    """The same prior, following a subspace in small images too."""
    return replace(prior, exact_side=_EXACT_SIDE) if type(prior) is LowRank else prior


def solver_for(operator: Operator, terms: Terms) -> type[PPS | PDHG | ADMM]:
    return PPS if isinstance(operator, Identity) else ADMM if suits_admm(operator, terms) else PDHG


def adjusted(weights: Weights, scale: float, texture: float) -> Weights:
    """The weights for the options `scale` and `texture`."""
    # Enlarging an image s times multiplies both priors by s, and the automatic μ by √s, which
    # the ratio must undo. Neither weight falls for it, or noise would come through.
    tau, mu = weights.tau * max(scale, 1) ** 0.5, weights.mu / min(scale, 1) ** 0.5
    return Weights(tau, mu / texture, weights.c)
