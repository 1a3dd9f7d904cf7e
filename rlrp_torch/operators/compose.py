"""One operator after another."""

from collections.abc import Sequence

from torch import Tensor

from rlrp_torch.operators.base import BuiltIn, Identity, Operator


class Compose(BuiltIn):
    """Applies operators from left to right: `Compose(blur, mask)` is a mask after a blur.

    Example:
        >>> both = rl.Compose(rl.Blur(torch.ones(3, 3) / 9), rl.Mask(torch.rand(16, 16) < 0.7))
        >>> both.A(torch.rand(16, 16)).shape
        torch.Size([16, 16])
    """

    def __init__(self, *operators: Operator) -> None:
        super().__init__()
        self.stages: list[Operator] = []
        for operator in operators:
            if not isinstance(operator, Operator):
                raise TypeError(f"{type(operator).__name__} lacks the methods A and A_adjoint")
            self.stages += stages_of(operator)
        for position, stage in enumerate(self.stages):
            # As attributes, the stages that are modules follow .to() and show their parameters.
            setattr(self, f"stage{position}", stage)

    def A(self, x: Tensor) -> Tensor:
        for stage in self.stages:
            x = stage.A(x)
        return x

    def A_adjoint(self, y: Tensor) -> Tensor:
        for stage in reversed(self.stages):
            y = stage.A_adjoint(y)
        return y

    def select(self, index: Tensor) -> "Compose":
        return Compose(*(_built_in(stage).select(index) for stage in self.stages))

    def crop(self, *tile: slice) -> "Compose":
        return Compose(*(_built_in(stage).crop(*tile) for stage in self.stages))


def composed(stages: Sequence[Operator]) -> Operator:
    """The plainest operator that applies these in turn. A lone one has quicker paths."""
    return Compose(*stages) if len(stages) > 1 else next(iter(stages), Identity())


def stages_of(operator: Operator) -> list[Operator]:
    """The plain operators that make up `operator`, in the order in which they act."""
    return operator.stages if isinstance(operator, Compose) else [operator]


def is_built_in(operator: Operator) -> bool:
    """Whether every stage is ours, so that it keeps shapes and channels and can be cut up."""
    return all(isinstance(stage, BuiltIn) for stage in stages_of(operator))


def _built_in(stage: Operator) -> BuiltIn:
    if not isinstance(stage, BuiltIn):
        raise TypeError(f"a {type(stage).__name__} cannot be cut into images or tiles")
    return stage
