"""What stands in a pickle for a class that has changed. It turns into today's as it is loaded."""

from typing import Any, ClassVar

from torch import nn

import rlrp_torch as rl
from rlrp_torch._stored.stacks import STEP_OPTIONS, constants_of
from rlrp_torch.solvers.iterations import admm, pdhg, pps


class _Former(nn.Module):
    today: ClassVar[Any]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        rebuilt = self.rebuilt().train(self.training)
        vars(self).clear()
        vars(self).update(vars(rebuilt))
        object.__setattr__(self, "__class__", type(rebuilt))

    def rebuilt(self) -> nn.Module:
        """A module without parameters is its constructor's arguments."""
        arguments, options = vars(self)["_arguments"]
        return self.today(*arguments, **options)


class _FormerIteration(_Former):
    def rebuilt(self) -> nn.Module:
        iteration = self.today(**{n: vars(self)[n] for n in STEP_OPTIONS if n in vars(self)})
        iteration.constants.set_extra_state(constants_of(iteration))
        return iteration


_ITERATIONS = {"PPS": pps.PPSIteration, "PDHG": pdhg.PDHGIteration, "ADMM": admm.ADMMIteration}


def stand_in(module: str, name: str) -> type | None:
    """In the iterations' modules, the first two releases called an iteration a layer."""
    solver = name.removesuffix("Layer").removesuffix("Iteration")
    if module == f"solvers.{solver.lower()}" and solver != name:
        return type(name, (_FormerIteration,), {"today": _ITERATIONS[solver]})
    if (module, name) == ("solvers.automatic", "Automatic"):
        return type(name, (_Former,), {"today": rl.Automatic})
    return None
