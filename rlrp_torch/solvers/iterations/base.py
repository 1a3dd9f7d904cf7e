"""What the classical, unrolled and implicit solvers ask of an iteration."""

from dataclasses import dataclass, fields, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import torch
from torch import Tensor, nn

from rlrp_torch._support.checks import check_count
from rlrp_torch._support.state_dicts import Constants
from rlrp_torch._support.tensors import image_max
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.solvers.gap import Duals
from rlrp_torch.solvers.iterations.sweep_rules import SweepRule
from rlrp_torch.solvers.iterations.sweeps import Line, Prox, Sweeps, swept
from rlrp_torch.solvers.problem import Problem

#: How many numbers `Steps.adjusted` takes.
STEP_OFFSETS = 4
# The share of a step that is left for an image without bounds, which must stay above zero.
_IDLE = 1e-12


class State(Protocol):
    """A frozen dataclass of batch-first tensors that holds the current split."""

    @property
    def cartoon(self) -> Tensor: ...

    @property
    def texture(self) -> Tensor: ...


@dataclass(frozen=True, kw_only=True)
class Steps:
    """The step sizes of an iteration, (N, 1, 1, 1) each, and its sweeps if it has several."""

    gamma: Tensor
    sweeps: Sweeps | None = None

    def adjusted(self, offsets: Tensor) -> Self:
        """Other steps that meet the condition as well, for any four numbers. Zeros change none."""
        raise NotImplementedError


StateT = TypeVar("StateT", bound=State)
StepsT = TypeVar("StepsT", bound=Steps)


class Iteration(nn.Module, Generic[StateT, StepsT]):
    """One iteration: state and parameters in, state out. It holds no state of its own.

    A subclass writes one `sweep` over the variables. An iteration is `sweeps` of them, and only
    the first takes the texture's prox: see sweeps.py. With None, that number follows the problem.
    """

    state_type: type[StateT]
    takes_cartoon_prior = False

    def __init__(
        self,
        step_rule: Any,
        sweep_rule: SweepRule,
        gamma: float | None,
        sweeps: int | None,
        *,
        own_steps: bool,
    ) -> None:
        super().__init__()
        if gamma is not None and not 0 < gamma < 2:
            raise ValueError(f"gamma must lie strictly between 0 and 2, not {gamma}")
        if sweeps is not None:
            check_count("sweeps", sweeps)
        self.gamma, self.own_steps = gamma, own_steps
        self.sweeps = 1 if sweeps is None and own_steps else sweeps
        self.constants = Constants((step_rule, sweep_rule, True))

    @property
    def step_rule(self) -> Any:
        return self.constants.value[0]

    @property
    def sweep_rule(self) -> SweepRule:
        return self.constants.value[1]

    @property
    def probes(self) -> bool:
        """False in a model that was trained to take any real (N, C, H, W) batch for pictures."""
        return bool(self.constants.value[2])

    def start(self, problem: Problem, guess: Tensor, *, paper: bool = False) -> StateT:
        """The first state, from a guess at the image. It shares no memory with its arguments."""
        raise NotImplementedError

    def resume(self, problem: Problem, cartoon: Tensor, texture: Tensor) -> StateT:
        """A state from a split that another method found."""
        raise NotImplementedError

    def moved(self, state: StateT, problem: Problem, cartoon: Tensor, texture: Tensor) -> StateT:
        """The state with other parts. The variables that stand for them follow, and the duals stay.

        Replacing the parts alone would do nothing where an iteration never reads them.
        """
        old: Any = state
        # `resume` is linear in the parts.
        change = self.resume(problem, cartoon - state.cartoon, texture - state.texture)
        names = [f.name for f in fields(old) if getattr(change, f.name) is not None]
        new: StateT = replace(old, **{n: getattr(old, n) + getattr(change, n) for n in names})
        return new

    def steps(self, problem: Problem, like: Tensor, earlier: StepsT | None = None) -> StepsT:
        """The steps that it was given, and quick ones in place of those that it was not.

        `earlier` steps for the same operator and boundary spare finding the operator's norm again.
        """
        steps = self.plain_steps(problem, like, earlier)
        if self.sweeps == 1:
            return steps
        if self.sweeps is None:
            sweeps = self.sweep_rule.chosen(problem, like)
        else:
            sweeps = Sweeps(self.sweeps, self.sweep_rule.renewal)
        if sweeps is None or self.own_steps:
            return replace(steps, sweeps=sweeps)
        tuned = steps.adjusted(self.sweep_rule.offsets(problem, like))
        values = [(field.name, getattr(tuned, field.name)) for field in fields(tuned)]
        changes = {n: new for n, new in values if isinstance(new, Tensor)}
        if self.gamma is not None:
            del changes["gamma"]
        if (taken := sweeps.taken) is not None:
            changes = {n: new.where(taken > 0, getattr(steps, n)) for n, new in changes.items()}
        return replace(steps, **changes, sweeps=sweeps)  # type: ignore[arg-type]

    def plain_steps(self, problem: Problem, like: Tensor, earlier: StepsT | None) -> StepsT:
        """The steps for one sweep an iteration."""
        raise NotImplementedError

    def forward(
        self, state: Any, problem: Problem, steps: StepsT, work: Workspace = FRESH
    ) -> StateT:
        """The next state. With a workspace that reuses memory, `state` is overwritten."""
        prox = problem.terms.prior.prox
        if steps.sweeps is None:
            if isinstance(state.memory, Line):  # From a layer with sweeps.
                state = replace(state, memory=state.memory.inner)
            return self.sweep(state, problem, steps, prox, work)

        def sweep(state: StateT, prox: Prox, gamma: Tensor) -> StateT:
            return self.sweep(state, problem, replace(steps, gamma=gamma), prox, work)

        return swept(state, sweep, prox, steps.gamma, steps.sweeps, work)

    def sweep(
        self, state: StateT, problem: Problem, steps: StepsT, prox: Prox, work: Workspace
    ) -> StateT:
        """Update every variable once."""
        raise NotImplementedError

    def multipliers(self, state: StateT, problem: Problem) -> Duals:
        """The current estimates of the dual variables."""
        raise NotImplementedError


def bound_step(problem: Problem, usual: Tensor) -> Tensor | None:
    """The step of the bounds' multiplier. An image with none iterates as if the batch had none."""
    if (bounds := problem.bounds) is None:
        return None
    bounded = image_max((bounds.low.isfinite() | bounds.high.isfinite()).to(usual.dtype))
    return usual * bounded.clamp_min(_IDLE)


def or_zeros(multiplier: Tensor | None, like: Tensor) -> Tensor:
    """The multiplier of the bounds, which a state from a problem without any lacks."""
    return torch.zeros_like(like) if multiplier is None else multiplier


def shift_share(share: Tensor, offset: Tensor) -> Tensor:
    """Move a number in (0, 1) by `offset` on the logit scale; it never reaches either end."""
    odds = share * bounded_exp(offset)
    return odds / (odds + 1 - share)


def bounded_exp(offset: Tensor) -> Tensor:
    """A positive factor that cannot overflow, however far an optimiser pushes."""
    return torch.exp(offset.clamp(-10, 10))


# A splitting method has λ̃ in one of two forms, and needs 2λ̃ - λ and λ - γ(λ - λ̃). Each of the next
# functions returns those two, and may overwrite the multiplier and the other image.


def predict_multiplier(
    multiplier: Tensor, d: Tensor, residual: Tensor, gamma: Tensor, work: Workspace
) -> tuple[Tensor, Tensor]:
    """For λ̃ = λ - d·residual. Both lie on the line from λ through λ̃, which is never formed."""
    near, further = gamma * d, (2 - gamma) * d
    relaxed = work.subtract_scaled(multiplier, near, residual, into=multiplier)
    return work.subtract_scaled(relaxed, further, residual, into=residual), relaxed


def extrapolate_multiplier(
    multiplier: Tensor, predicted: Tensor, gamma: Tensor, work: Workspace
) -> tuple[Tensor, Tensor]:
    """For a λ̃ that is at hand."""
    ahead = torch.lerp(multiplier, predicted, 2.0, out=work.over(predicted))
    return ahead, work.relax(multiplier, ahead, gamma / 2)
