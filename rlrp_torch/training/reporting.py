"""What a run shows of itself: progress, scores and sample pictures."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torchvision.utils import make_grid
from tqdm import tqdm

from rlrp_torch._support.atomic import PathLike, remove_leftovers
from rlrp_torch._support.messages import say
from rlrp_torch.files.images import write_image
from rlrp_torch.training.hiding import HiddenBatch
from rlrp_torch.training.own_batches import read_batch
from rlrp_torch.training.schedule import progress

SAMPLES = "samples.png"
_SAMPLE_ROWS = 8
_SCORES = {
    "val/loss": "loss {:.4g}",
    "val/snr": "SNR {:.2f} dB",
    "val/input_snr": "input {:.2f} dB",
    "val/ssim": "SSIM {:.3f}",
    "val/cartoon_psnr": "cartoon PSNR {:.2f} dB",
}


class Progress(ProgressBar):
    """One bar for the whole run on a terminal, and a line of scores after each validation.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(max_steps=100, callbacks=[rl.training.Progress()])
    """

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: Any = None

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def print(self, *args: Any, **kwargs: Any) -> None:
        if self._enabled:
            say(" ".join(map(str, args)))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            desc="training",
            total=1.0,
            initial=progress(trainer),
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}",
            disable=None if self._enabled else True,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._bar.set_postfix_str(f"step {trainer.global_step}", refresh=False)
        self._bar.update(progress(trainer) - self._bar.n)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        logged = trainer.callback_metrics
        scores = [form.format(logged[name]) for name, form in _SCORES.items() if name in logged]
        self.print(f"step {trainer.global_step}: {', '.join(scores)}")

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class Pictures(Callback):
    """After each validation, write samples.png; TensorBoard gets it too.

    Its columns are observed, restored, cartoon, texture about mid-grey, and clean (or the noisy
    image again). A row in other units than [0, 1] is stretched to fit.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(max_steps=100, callbacks=[rl.training.Pictures("run")])
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self._tiles: list[Tensor] = []

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if trainer.is_global_zero and batch_idx < _SAMPLE_ROWS:
            parts, batch = outputs["parts"], read_batch(batch)
            if isinstance(batch, HiddenBatch):
                seen = truth = batch.noisy
            else:
                seen, truth = batch.shown, batch.clean
            index = -(batch_idx % 2)  # Scenes come first in a batch, and photographs last.
            row = [seen, parts.restored, parts.cartoon, parts.texture, truth]
            tiles = torch.stack([images[index].float().cpu().expand(3, -1, -1) for images in row])
            low, high = map(float, tiles[-1].aminmax())
            if low == high or (low >= 0 and high <= 1):
                low, high = 0, 1
            tiles[3] += (low + high) / 2
            self._tiles += list((tiles - low) / (high - low))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        tiles, self._tiles = self._tiles, []
        if not tiles:
            return
        grid = make_grid(torch.stack(tiles).nan_to_num().clamp(0, 1), nrow=5, pad_value=1.0)
        remove_leftovers(self.folder, [SAMPLES])
        write_image(self.folder / SAMPLES, grid, overwrite=True)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("samples", grid, trainer.global_step)
