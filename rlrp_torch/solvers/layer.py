"""What the classical, unrolled and implicit solvers ask of an iteration."""

from dataclasses import fields, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import torch
from torch import Tensor, nn

from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.solvers.problem import Problem

#: How many numbers `Steps.adjusted` takes.
STEP_OFFSETS = 4


class State(Protocol):
    """A frozen dataclass of batch-first tensors that holds the current split."""

    @property
    def cartoon(self) -> Tensor: ...

    @property
    def texture(self) -> Tensor: ...


class Steps(Protocol):
    """A frozen dataclass of step sizes, (N, 1, 1, 1) each."""

    def adjusted(self, offsets: Tensor) -> Self:
        """Other steps that meet the condition as well, for any four numbers. Zeros change none."""


StateT = TypeVar("StateT", bound=State)
StepsT = TypeVar("StepsT", bound=Steps)


class Iteration(nn.Module, Generic[StateT, StepsT]):
    """One iteration: state and parameters in, state out. It holds no state of its own."""

    takes_cartoon_prior = False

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
        names = [field.name for field in fields(old) if field.name != "memory"]
        new: StateT = replace(old, **{n: getattr(old, n) + getattr(change, n) for n in names})
        return new

    def steps(self, problem: Problem, like: Tensor, earlier: StepsT | None = None) -> StepsT:
        """The steps that it was given, and quick ones in place of those that it was not.

        `earlier` steps for the same operator and boundary spare finding the operator's norm again.
        """
        raise NotImplementedError

    def forward(
        self, state: StateT, problem: Problem, steps: StepsT, work: Workspace = FRESH
    ) -> StateT:
        """The next state. With a workspace that reuses memory, `state` is overwritten."""
        raise NotImplementedError

    def multipliers(self, state: StateT, problem: Problem) -> tuple[Tensor, Tensor]:
        """The current estimates of the dual variables p (of TV) and q (of the loss)."""
        raise NotImplementedError


def check_relaxation(gamma: Any) -> None:
    if gamma is not None and not 0 < gamma < 2:
        raise ValueError(f"gamma must lie strictly between 0 and 2, not {gamma}")


def shift_share(share: Tensor, offset: Tensor) -> Tensor:
    """Move a number in (0, 1) by `offset` on the logit scale; it never reaches either end."""
    odds = share * bounded_exp(offset)
    return odds / (odds + 1 - share)


def bounded_exp(offset: Tensor) -> Tensor:
    """A positive factor that cannot overflow, however far an optimiser pushes."""
    return torch.exp(offset.clamp(-10, 10))
