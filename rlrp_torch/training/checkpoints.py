"""The best and the last checkpoint, and the model file. A fault never costs an earlier one."""

import io
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from rlrp_torch._support.atomic import PathLike, atomic_path, locked, remove_leftovers
from rlrp_torch.files.models import StoredModel
from rlrp_torch.training.module import DivergedError
from rlrp_torch.training.schedule import progress

BEST, LAST, MODEL = "best.ckpt", "last.ckpt", "model.safetensors"


def check_no_model(folder: Path) -> None:
    """A new run must not replace the model of another."""
    if (folder / LAST).exists():
        raise FileExistsError(
            f"{folder} holds a run: pass its {LAST} as ckpt_path, or choose another folder"
        )
    for taken in (folder / MODEL, folder / BEST):
        if taken.exists():
            raise FileExistsError(
                f"{taken} exists already, with no {LAST} to resume from: choose another folder"
            )


class Checkpoints(Checkpoint):
    """After each validation write last.ckpt; at the best, best.ckpt and model.safetensors too.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(max_steps=100, callbacks=[rl.training.Checkpoints("run")])
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self.best_loss, self.best_step, self.last_step = math.inf, 0, 0
        self.comparable = True  # Whether the losses before resuming measured the same thing.
        self._held = ExitStack()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.ckpt_path is None:
            check_no_model(self.folder)
        trainer.strategy.checkpoint_io = _AtomicCheckpointIO()
        if trainer.is_global_zero:
            self._held.enter_context(locked(self.folder / LAST, wait=False))
            remove_leftovers(self.folder, (BEST, LAST, MODEL))

    def on_fit_end(self, *_: Any) -> None:
        self._held.close()

    def on_exception(self, *_: Any) -> None:
        self._held.close()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trial = trainer.sanity_checking or trainer.fast_dev_run  # type: ignore[attr-defined]
        if trial or trainer.state.fn != "fit":
            return
        loss = float(trainer.callback_metrics["val/loss"])
        if not math.isfinite(loss):
            raise DivergedError("the validation loss", trainer.global_step)
        self.last_step = trainer.global_step
        # last.ckpt comes last, so that it never records a best that is not on the disk.
        if loss < self.best_loss:
            self.best_loss, self.best_step = loss, trainer.global_step
            self._save_best(trainer)
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        """With validation turned off, keep the final weights."""
        ending = trainer.should_stop or progress(trainer) == 1
        if ending and not trainer.enable_validation:
            self.best_step = self.last_step = trainer.global_step
            self._save_best(trainer)
            trainer.save_checkpoint(self.folder / LAST, weights_only=False)

    def _save_best(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.folder / BEST, weights_only=False)
        if trainer.is_global_zero:
            StoredModel.read(self.folder / BEST).write(self.folder / MODEL, overwrite=True)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("best_loss", "best_step", "last_step")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for name in self.state_dict():
            setattr(self, name, state_dict[name])
        if not self.comparable:
            self.best_loss = math.inf


class _AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own writer goes through the system's temporary folder, so that its last move
    may be a copy between disks, and it passes over a PermissionError in silence.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()  # Writing to a file, torch.save turns a full disk into a riddle.
        torch.save(checkpoint, content)
        with atomic_path(path, overwrite=True) as temporary:
            temporary.write_bytes(content.getbuffer())
