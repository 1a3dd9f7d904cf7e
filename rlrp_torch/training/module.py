"""The LightningModule, which trains any method that has parameters."""

import inspect
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, Literal, Self

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from rlrp_torch import _stored
from rlrp_torch.arrays import supposed_white
from rlrp_torch.files.blueprint import Trust
from rlrp_torch.files.models import HEADER_KEY, load_model, model_header, parse_header
from rlrp_torch.metrics import SSIM_WINDOW, part_psnr, snr, ssim
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.result import Decomposition, as_result
from rlrp_torch.training.batches import Batch
from rlrp_torch.training.clipping import clipped
from rlrp_torch.training.hiding import HiddenBatch, hidden_errors, repainted
from rlrp_torch.training.losses import LOSSES, supervised_loss
from rlrp_torch.training.own_batches import read_batch, read_observation, read_options
from rlrp_torch.training.recipe import RECIPE_KEY, recipe_of, recorded_recipe
from rlrp_torch.training.schedule import progress, rate_share

# float16's loss scaling may overflow 16 times running before it settles.
_MOST_SKIPPED_STEPS = 20
_DECIBEL_LIMIT = 100.0
_ADAMS_RATE = 1e-3  # jsonargparse hands it on to whichever optimiser is named in its place.


class DivergedError(ValueError):
    """Training cannot go on, because the loss or its gradient is not finite."""

    def __init__(self, what: str, step: int) -> None:
        super().__init__(
            f"{what} is not finite at step {step}; earlier checkpoints are untouched. "
            "Try a lower learning rate, or float32"
        )


class TrainingModule(LightningModule):
    """Trains a method at a rate that warms up, and falls to zero at the end of the run.

    It takes `TrainingData`, or any DataLoader whose batches are dicts of "observed" and "clean"
    images, (N, C, H, W) each, and perhaps "cartoon", "operator", and "options" for the method's
    call. `Trainer.validate` and `Trainer.test` log the same scores, and `Trainer.predict` gives a
    Decomposition for each batch.

    Args:
        method: A module called as method(observed, operator) that returns a Decomposition. If it
            has training_loss(batch, parts), that is added to the loss.
        loss: The measure of each image's error. snr is its mean square in decibels.
        restored_weight: The weight of the restored image's loss.
        cartoon_weight: The weight of the cartoon's loss, where the true one is known.
        texture_weight: The same for the texture.
        layer_weight: The weight of the earlier layers' mean loss, for deep supervision of an
            unrolled solver.
        optimizer: Builds the optimiser from parameter groups. Leave its own rate unset.
        learning_rate: The peak rate. The default suits a few scalars; convolutions want about 1e-3.
        rate_factors: Factors on the rate, by a pattern for parameters' names such as predictor.*.
        warmup: Steps over which the rate rises.
        hold: The share of the run for which the rate stays at its peak, before it falls.
        ema: Validate and save a moving average of the weights, with this decay; 0 for none.
        clip: Clip each batch's gradient to this norm before batches are accumulated; 0 for none.
            With batches of one image, that limits each image's share in a step.
        white: Score an image that is brighter than this in places as if clipped there, since a
            clipped observation does not tell how bright a lamp was.

    Example:
        >>> module = rl.training.TrainingModule(rl.UnrolledPPS(2, tau=0.05, mu=0.4, c=0.1))
        >>> module.predict_step({"observed": torch.rand(4, 1, 8, 8)}).cartoon.shape
        torch.Size([4, 1, 8, 8])
    """

    def __init__(
        self,
        method: nn.Module,
        *,
        loss: Literal["snr", "mse", "l1"] = "snr",
        restored_weight: float = 1.0,
        cartoon_weight: float = 0.25,
        texture_weight: float = 0.0,
        layer_weight: float = 0.0,
        optimizer: Callable[[Iterable], Optimizer] = Adam,
        learning_rate: float = 0.03,
        rate_factors: dict[str, float] | None = None,
        warmup: int = 10,
        ema: float = 0.0,
        hold: float = 0.0,
        clip: float = 0.0,
        white: float | None = None,
    ) -> None:
        super().__init__()
        # A loaded method comes in eval mode, and Lightning leaves the mode as it finds it.
        self.method = method.train()
        self.loss, self.restored_weight = loss, restored_weight
        self.cartoon_weight, self.texture_weight = cartoon_weight, texture_weight
        self.layer_weight, self.clip, self.white = layer_weight, clip, white
        self.learning_rate, self.rate_factors = learning_rate, rate_factors or {}
        self.make_optimizer, self.warmup, self.ema, self.hold = optimizer, warmup, ema, hold
        self.config: dict[str, Any] | None = None  # Goes into the checkpoints.
        self._skipped_steps = 0
        self._check()

    def _check(self) -> None:
        names = [name for name, weight in self.method.named_parameters() if weight.requires_grad]
        if not names:
            raise ValueError(f"{type(self.method).__name__} has no parameters to train")
        if self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}, got {self.loss!r}")
        for name in (
            "restored_weight",
            "cartoon_weight",
            "texture_weight",
            "layer_weight",
            "learning_rate",
            "warmup",
            "clip",
        ):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be a number from 0 up, got {getattr(self, name)}")
        split = getattr(self.method, "split", self.method.forward)
        if self.layer_weight and "every_layer" not in inspect.signature(split).parameters:
            raise ValueError(
                "layer_weight needs a method that takes every_layer, as UnrolledPPS does: "
                "split(observed, operator, every_layer=False) then fills its result's `layers`"
            )
        for name in ("ema", "hold"):
            if not 0 <= (share := getattr(self, name)) < 1:
                raise ValueError(f"{name} must be at least 0 and below 1, got {share}")
        for pattern, factor in self.rate_factors.items():
            if not (0 <= factor < math.inf and any(_matches(name, pattern) for name in names)):
                raise ValueError(
                    f"rate_factors needs patterns for names such as {names[0]!r} and factors "
                    f"from 0 up, got {pattern!r}: {factor}"
                )

    def forward(
        self, observed: Tensor, operator: Operator | None = None, **options: Any
    ) -> Decomposition:
        parts = as_result(self.method(observed, operator, **options))
        if not isinstance(parts, Decomposition):
            raise ValueError(
                f"{type(self.method).__name__} returned a {type(parts).__name__}; "
                "a method returns Decomposition.of(cartoon, texture)"
            )
        return parts

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        parts = getattr(data, "scenes", 1) or getattr(data, "cartoons", None)
        supervised = self.restored_weight or (parts and self.cartoon_weight + self.texture_weight)
        if not (supervised or hasattr(self.method, "training_loss")):
            raise ValueError(
                "restored_weight is 0, so it takes scenes or cartoons, and a part's weight above 0"
            )
        if self.clip and self.trainer.precision.startswith("16"):
            raise ValueError(
                "clip takes gradients before float16's loss scaling, so they would underflow: "
                "use bf16-mixed or float32"
            )
        if isinstance(strategy := self.trainer.strategy, DDPStrategy):
            # A batch may leave parameters out: the shipped network runs one of its two solvers.
            strategy._ddp_kwargs.setdefault("find_unused_parameters", True)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        batch, options = read_batch(batch), read_options(batch)
        loss = self._loss(batch, self._decomposed(batch, options))
        self._latest_loss = loss.detach()
        self.log("train/loss", self._latest_loss, batch_size=len(batch.observed))
        return clipped(loss, self.parameters(), self.clip) if self.clip else loss

    def validation_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Decomposition]:
        return {"parts": self._scored("val", read_batch(batch), read_options(batch))}

    def test_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Decomposition]:
        return {"parts": self._scored("test", read_batch(batch), read_options(batch))}

    def predict_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> Decomposition:
        parts: Decomposition = self(*read_observation(batch), **read_options(batch))
        return parts

    def _scored(
        self, stage: str, batch: Batch | HiddenBatch, options: Mapping[str, Any]
    ) -> Decomposition:
        """The result for a batch, whose scores are logged."""
        parts, log = self._decomposed(batch, options), partial(self.log, sync_dist=True)
        log(f"{stage}/loss", self._loss(batch, parts), batch_size=len(batch.observed))
        if isinstance(batch, HiddenBatch):
            return self.predict_step(batch)  # As it will be used.
        decibels = {
            "snr": snr(batch.clean, parts.restored),
            "input_snr": snr(batch.clean, batch.shown.nan_to_num()),
        }
        # A black crop or a noiseless input has an infinite SNR.
        scores = {k: v.clamp(-_DECIBEL_LIMIT, _DECIBEL_LIMIT) for k, v in decibels.items()}
        white = supposed_white(batch.clean)
        if min(batch.clean.shape[-2:]) >= SSIM_WINDOW:
            scores["ssim"] = ssim(batch.clean, parts.restored, peak=white)
        if self._logs_cartoon and batch.has_parts.any():
            score = part_psnr(batch.cartoon, parts.cartoon, peak=white)[batch.has_parts]
            scores["cartoon_psnr"] = score.clamp(max=_DECIBEL_LIMIT)
        for name, score in scores.items():
            log(f"{stage}/{name}", score.mean(), batch_size=len(score))
        return parts

    def on_validation_epoch_end(self) -> None:
        if callable(learned := getattr(self.method, "learned", None)):
            for name, by_layer in learned().items():
                for layer, value in enumerate(by_layer.flatten().tolist(), start=1):
                    self.log(f"{name}/layer_{layer:02}", value, sync_dist=True)

    @property
    def _logs_cartoon(self) -> bool:
        """Ranks wait for each other's scores, so none may log one that another lacks."""
        batches = getattr(getattr(self.trainer, "datamodule", None), "validation", None)
        if self.trainer.world_size == 1 or not isinstance(batches, list):
            return True  # The dicts of one dataset all have a cartoon, or none has.
        return all(read_batch(batch).has_parts.any() for batch in batches)  # type: ignore[union-attr]

    def _decomposed(self, batch: Batch | HiddenBatch, options: Mapping[str, Any]) -> Decomposition:
        observed = repainted(batch, self) if isinstance(batch, HiddenBatch) else batch.observed
        options = {**options, "every_layer": True} if self.layer_weight else options
        parts: Decomposition = self(observed, batch.operator, **options)
        return parts

    def _error(self, batch: Batch | HiddenBatch, parts: Decomposition) -> Tensor:
        if isinstance(batch, HiddenBatch):
            errors = hidden_errors(batch, parts.restored)
            return self.restored_weight * LOSSES[self.loss](errors).mean()
        return supervised_loss(
            self.loss,
            batch,
            parts,
            restored=self.restored_weight,
            cartoon=self.cartoon_weight,
            texture=self.texture_weight,
            white=self.white,
        )

    def _loss(self, batch: Batch | HiddenBatch, parts: Decomposition) -> Tensor:
        loss, earlier = self._error(batch, parts), parts.layers[:-1]
        for layer in earlier if self.layer_weight else ():
            loss = loss + self.layer_weight / len(earlier) * self._error(batch, layer)
        if callable(own_loss := getattr(self.method, "training_loss", None)):
            loss = loss + own_loss(batch, parts)
        return loss

    def _groups(self) -> dict[float, dict[str, nn.Parameter]]:
        """The parameters that are trained, by their factor on the rate and their name."""
        groups: dict[float, dict[str, nn.Parameter]] = {}
        for name, weight in self.method.named_parameters():
            if weight.requires_grad:
                factors = [f for key, f in self.rate_factors.items() if _matches(name, key)]
                groups.setdefault(math.prod(factors), {})[name] = weight
        return groups

    def configure_optimizers(self) -> Optimizer:
        groups = [{"params": list(g.values()), "factor": f} for f, g in self._groups().items()]
        optimizer = self.make_optimizer(groups)
        self._check_rate(optimizer)
        return optimizer

    def _check_rate(self, optimizer: Optimizer) -> None:
        """The schedule sets the rate, so one that was given to the optimiser would be lost."""
        own = inspect.signature(type(optimizer)).parameters.get("lr")
        given, resumes = optimizer.defaults.get("lr"), self._trainer and self.trainer.ckpt_path
        if (
            own
            and given not in (None, own.default, _ADAMS_RATE, self.learning_rate)
            and not resumes
        ):
            raise ValueError(
                f"the optimizer has lr={given}, but learning_rate sets the rate and is "
                f"{self.learning_rate}: leave lr out, or make them equal"
            )

    def configure_callbacks(self) -> list[Callback]:
        if not self.ema:
            return []
        # The average is made before the module has moved to its device.
        device = self.trainer.strategy.root_device
        return [WeightAveraging(device, avg_fn=partial(_average, self.ema))]

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        self._skip_unless_finite(optimizer)
        spent = progress(self.trainer)
        spent = self.trainer.strategy.broadcast(spent)  # The ranks' clocks differ.
        rate = self.learning_rate * rate_share(self.global_step, spent, self.warmup, self.hold)
        for group in optimizer.param_groups:
            group["lr"] = rate * group["factor"]
        self.log("train/learning_rate", rate, batch_size=1)

    def _skip_unless_finite(self, optimizer: Optimizer) -> None:
        gradients = [weight.grad for weight in self.parameters() if weight.grad is not None]
        size = nn.utils.get_total_norm(gradients) + self._latest_loss
        if self.trainer.strategy.reduce_boolean_decision(bool(size.isfinite())):
            self._skipped_steps = 0
            return
        optimizer.zero_grad(set_to_none=True)
        self._skipped_steps += 1
        if self._skipped_steps == _MOST_SKIPPED_STEPS:
            raise DivergedError("the loss or its gradient", self.global_step + 1)
        if self._skipped_steps == 1:
            step = self.global_step + 1
            rank_zero_warn(f"the loss or its gradient is not finite: skipping from step {step}")

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True  # Only so does Lightning validate the last steps.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[HEADER_KEY] = json.dumps(model_header(self.method, self.config))
        checkpoint[RECIPE_KEY] = json.dumps(recipe_of(self))

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, *args: Any, trust: Trust = (), **options: Any
    ) -> Self:
        """Rebuild the module and its method. Keywords replace the recorded arguments.

        `trust` names your own classes, as for `load_model`. Or build the method, and pass it as
        `method`.
        """
        takes = inspect.signature(cls.__init__).parameters
        if "method" in takes and "method" not in options:
            options["method"] = load_model(checkpoint_path, trust=trust)
        # Lightning's own instantiator would import the classes that the file names.
        options = recorded_recipe(checkpoint_path) | {"_instantiator": None} | options
        return super().load_from_checkpoint(checkpoint_path, *args, **options)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if int(parse_header(checkpoint.get(HEADER_KEY), "the checkpoint")["version"]) < 4:
            _stored.split_optimiser(checkpoint, self.method, self._groups())


def _matches(name: str, pattern: str) -> bool:
    """A pattern for a layer's own parameter may leave out the layer's number, as in log_*."""
    unnumbered = re.sub(r"(^|\.)\d+\.(?=(log_tau|log_mu|log_c|step_offsets)$)", r"\1", name)
    return fnmatchcase(name, pattern) or fnmatchcase(unnumbered, pattern)


def _average(decay: float, average: Tensor, current: Tensor, count: Tensor) -> Tensor:
    """A moving average whose memory grows with the run, so that it forgets the first weights."""
    if not average.is_floating_point():
        return current
    return torch.lerp(current, average, ((1 + count) / (10 + count)).to(average).clamp(max=decay))
