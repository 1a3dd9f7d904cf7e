"""A short solve that helps to choose the weights, and that the real one then continues."""

from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor

from rlrp_torch.core.result import Weights
from rlrp_torch.solvers.problem import Problem
from rlrp_torch.terms import LowRank, TexturePrior

# With weights of its own choosing, `decompose` need not repeat the exact SVT's iterates.
_EXACT_SIDE = 32


def quickest_form(prior: TexturePrior) -> TexturePrior:
    """The same prior, following a subspace in small images too."""
    return replace(prior, exact_side=_EXACT_SIDE) if type(prior) is LowRank else prior


@dataclass(frozen=True)
class Pilot:
    """Where the short solve ended, and the images (N, 1, 1, 1) whose weights are near its own."""

    state: Any
    prior: TexturePrior
    useful: Tensor

    def continued(self, cold: Any, problem: Problem) -> Any:
        """The state to start from, in the memory of the `cold` one."""
        share = self.useful.to(cold.cartoon.dtype)
        for field in fields(cold):
            if isinstance(ours := getattr(cold, field.name), Tensor):
                theirs = getattr(self.state, field.name)
                ours.lerp_(theirs, share.view(-1, *[1] * (ours.dim() - 1)))
        if self.state.memory is None or problem.terms.prior != self.prior:
            return cold
        return replace(cold, memory=self.state.memory.handed_over(self.useful))


@dataclass(frozen=True)
class PilotedWeights(Weights):
    pilot: Pilot | None = None
