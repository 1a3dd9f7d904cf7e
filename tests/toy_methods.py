"""Small trainable methods, as a user would write them outside the package."""

import os
import signal
from pathlib import Path

import torch
from lightning.pytorch import Callback
from torch import nn

from rlrp_torch.operators import Mask
from rlrp_torch.solvers.method import Method
from rlrp_torch.solvers.result import Decomposition


class Smoother(Method):
    """One convolution for the cartoon, and a share of the rest for the texture."""

    def __init__(self, size: int = 3, predictor: nn.Module | None = None):
        super().__init__()
        self.smooth = nn.Conv2d(1, 1, size, padding="same", padding_mode="replicate")
        self.share = nn.Parameter(torch.tensor([0.5]))
        self.predictor = predictor

    def split(self, observed, operator):
        planes = operator.A_adjoint(observed).flatten(0, 1)[:, None]
        planes = planes if self.predictor is None else self.predictor(planes)
        cartoon = self.smooth(planes).view_as(observed).to(observed.dtype)
        return Decomposition.of(cartoon, self.share * (observed - cartoon))

    def learned(self):
        return {"share": self.share}


class Pair(Method):
    """Like the shipped network, it runs one of two solvers, by the operator."""

    def __init__(self):
        super().__init__()
        self.masked, self.other = Smoother(), Smoother()

    def split(self, observed, operator):
        return (self.masked if isinstance(operator, Mask) else self.other)(observed, operator)


class Forgetful(nn.Module):
    """A plain module that does not keep its constructor's argument."""

    def __init__(self, offset: float = 0.0):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.5))
        self._shift = offset

    def forward(self, observed, operator=None):
        return Decomposition.of(self.gain * observed + self._shift, 0 * observed)


class Fault(Callback):
    """After a given step: send this process a signal, or make every later loss NaN."""

    def __init__(self, step: int, kind: str):
        self.step, self.kind = step, kind

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step >= self.step and self.kind == "nan":
            batch.clean.fill_(torch.nan)
        elif trainer.global_step == self.step:
            os.kill(os.getpid(), getattr(signal, self.kind))


class Witness(Callback):
    """Save each rank's final weights and last batch."""

    def __init__(self, folder: str):
        self.folder = Path(folder)

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        seen = {"weights": module.state_dict(), "observed": batch.observed}
        torch.save(seen, self.folder / f"rank{trainer.global_rank}.pt")
