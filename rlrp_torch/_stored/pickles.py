"""What stands in a pickle for a class that has changed. It turns into today's as it is loaded."""

from typing import Any, ClassVar

import torch
from torch import nn

import rlrp_torch as rl
from rlrp_torch._support.state_dicts import EXTRA_STATE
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
        """From its constructor's arguments and its tensors, as from a model file."""
        arguments, options = vars(self)["_arguments"]
        module: nn.Module = self.today(*arguments, **options)
        own = {**self._parameters, **self._buffers}
        if (like := own.get("log_tau")) is None:
            return module
        state = {
            k: v for k, v in self.state_dict().items() if not k.endswith(f"constants.{EXTRA_STATE}")
        }
        if isinstance(module, rl.Method):
            state[EXTRA_STATE] = torch.tensor(vars(self).get("noise_rule", 1))
        for name, tensor in [*module.named_parameters(), *module.named_buffers()]:
            *layer, leaf = name.split(".")
            if leaf in own and all(map(str.isdigit, layer)):
                tensor.data, tensor.requires_grad = tensor.data.to(like), own[leaf].requires_grad  # type: ignore[union-attr]
        module.load_state_dict(state)
        return module


class _FormerIteration(_Former):
    def rebuilt(self) -> nn.Module:
        names = ("beta", "r", "s", "sigma", "eta", "penalties", "gamma")
        return self.today(**{name: vars(self)[name] for name in names if name in vars(self)})


_ITERATIONS = {"PPS": pps.PPSIteration, "PDHG": pdhg.PDHGIteration, "ADMM": admm.ADMMIteration}


def stand_in(module: str, name: str) -> type | None:
    """In the iterations' modules, the first two releases called an iteration a layer."""
    solver = name.removesuffix("Layer").removesuffix("Iteration")
    if module == f"solvers.{solver.lower()}" and solver != name:
        return type(name, (_FormerIteration,), {"today": _ITERATIONS[solver]})
    changed = ("solvers.automatic", "unrolled.stack", "unrolled.implicit", "unrolled.layers")
    if module in changed and isinstance(today := getattr(rl, name, None), type):
        return type(name, (_Former,), {"today": today})
    return None
