"""Solving a problem for which every choice has been made."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from rlrp_torch._support.checks import Weight, per_image
from rlrp_torch.core.result import Decomposition, Weights
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.classical import ADMM, PDHG, PPS
from rlrp_torch.solvers.loop import Callback
from rlrp_torch.solvers.outlines import Outlines
from rlrp_torch.solvers.problem import Terms
from rlrp_torch.solvers.stopping import Stopping

# The iterations of each round before the last, which need only show where the outlines are.
_OUTLINE_ROUNDS = (20, 15, 15)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The fields after `stopping` are the solver's options, and those of its `split`."""

    observed: Tensor
    operator: Operator
    terms: Terms
    weights: Weights
    solver: type[PPS | PDHG | ADMM]
    outlines: Outlines | None
    stopping: Stopping
    clip: tuple[Tensor, Tensor] | None = None
    guess: Tensor | None = None
    unit: Tensor | None = None
    slack: Tensor | float = 1.0
    sweeps: int | None = None

    def solve(
        self, start: Any = None, callback: Callback | None = None, *, history: bool = False
    ) -> Decomposition:
        """With `outlines`, brief rounds come first, each of which reweights τ for the next."""
        tau, earlier = self.weights.tau, 0
        if self.outlines is None:
            return self._round(tau, start, callback, history)
        factor: Weight = self.outlines.first
        for number, iterations in enumerate(_OUTLINE_ROUNDS, start=1):
            brief = Stopping("rms", 0, min(iterations, self.stopping.max_iter))
            start = replace(self, stopping=brief)._round(factor * tau, start)
            factor = self.outlines.factor(start, last=number == len(_OUTLINE_ROUNDS))
            tau = per_image("tau", tau, start.cartoon, pixels=True)
            earlier += brief.max_iter
        parts = self._round(factor * tau, start, callback, history)
        return replace(parts, iterations=parts.iterations + earlier)

    def _round(
        self, tau: Weight, start: Any, callback: Callback | None = None, history: bool = False
    ) -> Decomposition:
        solver = self.solver(
            tau,
            self.weights.mu,
            self.weights.c,
            sweeps=self.sweeps,
            loss=self.terms.loss,
            prior=self.terms.prior,
            colour=self.terms.variation,
            clip=self.clip,
            boundary=self.terms.boundary,
            stop=self.stopping.rule,
            history=history,
        )
        solver.stopping = self.stopping
        options: dict[str, Any] = {"guess": self.guess, "unit": self.unit, "slack": self.slack}
        return solver.split(
            self.observed, self.operator, warm_start=start, callback=callback, **options
        )
