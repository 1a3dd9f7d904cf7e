"""`rlrp train`: train a method through LightningCLI, and resume a run that was cut short."""

import itertools
import logging
import math
import os
import re
import signal
import warnings
from argparse import ArgumentError
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from rlrp_torch._support.atomic import atomic_path, locked, remove_leftovers
from rlrp_torch._support.messages import note, say
from rlrp_torch.files.configs import RefusedYAMLError
from rlrp_torch.files.models import StoredModel, load_model
from rlrp_torch.files.text import read_text
from rlrp_torch.training import Checkpoints, Pictures, Progress, TrainingData, TrainingModule
from rlrp_torch.training.checkpoints import LAST, MODEL, check_no_model
from rlrp_torch.training.config import (
    PARSER_MODE,
    ConfigParser,
    differences,
    dotted_flags,
    full_time,
    recorded,
    remember_arguments,
)
from rlrp_torch.training.reporting import SAMPLES
from rlrp_torch.training.starter import load_first_weights, starter_flags

CONFIG = "config.yaml"
DEFAULT_STEPS = 300
_TRAINER_DEFAULTS = {
    "max_epochs": -1,
    "check_val_every_n_epoch": None,
    "val_check_interval": 100,
    "num_sanity_val_steps": -1,
    "log_every_n_steps": 10,
    "gradient_clip_val": 1.0,
    "enable_model_summary": False,
}
# Lightning's advice that does not apply here, and its remarks on its own dependencies.
_NOISE = (
    ".*does not have many workers",
    ".*LeafSpec",
    r"(?s).*(deprecated in v4|JsonargparseDeprecation)",
)


def main(argv: list[str]) -> int:
    """Train, or go on training. The status is 143 after SIGTERM."""
    for library in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(library).setLevel(logging.WARNING)
    on_interrupt = signal.getsignal(signal.SIGINT)
    with warnings.catch_warnings():
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        try:
            _Command(dotted_flags(argv)).fit()
        except (ArgumentError, MisconfigurationException, RefusedYAMLError) as error:
            raise ValueError(str(error)) from error
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error):
                raise MemoryError(
                    "out of memory: lower data.crop or data.batch_size, or train a smaller method"
                ) from error
            raise
        except SIGTERMException:
            note("terminated; the same command resumes from the last checkpoint")
            return 143
        except SystemExit as stop:
            # After Ctrl-C, Lightning turns the signal off and exits as if it had failed.
            if isinstance(stop.__context__, KeyboardInterrupt):
                signal.signal(signal.SIGINT, on_interrupt)
                raise KeyboardInterrupt from None
            raise
    return 0


def _without_slurm(nodes: int) -> LightningEnvironment | None:
    """Lightning refuses a job of --ntasks=N, which on one machine just asks for N cores."""
    tasks = os.environ.get("SLURM_NTASKS", "1")
    by_slurm = SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()
    if not by_slurm or tasks == "1" or "SLURM_NTASKS_PER_NODE" in os.environ:
        return None
    if nodes > 1:
        raise ValueError(f"to train on {nodes} nodes, give SLURM --ntasks-per-node, not --ntasks")
    return LightningEnvironment()


def _emulates_bfloat16(trainer: Trainer) -> bool:
    if trainer.strategy.root_device.type != "cpu" or not trainer.precision.startswith("bf16"):
        return False
    return not (
        torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    )


def _as_yaml(record: dict[str, Any] | None) -> str:
    return yaml.safe_dump(record, sort_keys=False)


class _Command(LightningCLI):
    def __init__(self, argv: list[str]) -> None:
        super().__init__(
            TrainingModule,
            TrainingData,
            args=argv,
            run=False,
            parser_class=ConfigParser,
            parser_kwargs={
                "prog": "rlrp train",
                "description": "Train a method. Run the same command again to resume.",
                "usage": "%(prog)s [-c CONFIG] [-o FOLDER] [--data.images FOLDER] [options]",
                "exit_on_error": False,
                "dump_header": None,
                "parser_mode": PARSER_MODE,
            },
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "-o", "--output", type=str, default="runs/train", help="The folder of the run."
        )
        parser.add_argument(
            "--start_from",
            type=str | None,
            help="First weights: pretrained, a model file or a checkpoint.",
        )
        parser.add_argument(
            "--allow_changes",
            action="store_true",
            help="Resume although settings of the model or the data have changed.",
        )
        parser.set_defaults({"model.method": {"class_path": "rlrp_torch.UnrolledPPS"}})
        parser.link_arguments("seed_everything", "data.seed", compute_fn=int)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        # The base class warns whenever sys.argv is set.
        given = parser.parse_args([word for word in args if not word.startswith("--print_config")])
        # Otherwise another class would take the default one's arguments of the same names.
        parser.set_defaults({"model.method": {"class_path": given.model.method.class_path}})
        last = Path(given.output) / LAST
        self.begun = (StoredModel.read(last).header.get("config") or {}) if last.exists() else None
        self.config = parser.parse_args([*starter_flags(given, self.begun), *args])

    def before_instantiate_classes(self) -> None:
        trainer = self.config.trainer
        if trainer.max_epochs != -1:
            raise ValueError("the data has no epochs: set trainer.max_steps or trainer.max_time")
        if trainer.max_steps in (-1, None):
            trainer.max_steps = DEFAULT_STEPS if trainer.max_time is None else -1
        if isinstance(trainer.max_time, str):
            trainer.max_time = full_time(trainer.max_time)
        interval, batches = trainer.val_check_interval, trainer.accumulate_grad_batches
        if isinstance(interval, int) and batches > 1:  # A checkpoint cannot hold half a step.
            trainer.val_check_interval = math.ceil(interval / batches) * batches
        self.config.data.seed = int(self.config.seed_everything)  # Now a random seed is known too.
        self.folder = Path(self.config.output)
        self.checkpoints = Checkpoints(self.folder)
        self.record = recorded(self.parser, self.config)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self.config_init.trainer
        theirs = options.callbacks or []
        ours: list[Callback] = [Pictures(self.folder)]
        ours += [self.checkpoints] if options.enable_checkpointing is not False else []
        ours += [Progress()] if options.enable_progress_bar is not False else []
        return super().instantiate_trainer(
            callbacks=ours + (theirs if isinstance(theirs, list) else [theirs]),
            logger=self._loggers() if options.logger in (None, True) else options.logger,
            default_root_dir=options.default_root_dir or self.folder,
            plugins=options.plugins or _without_slurm(options.num_nodes),
        )

    def _loggers(self) -> list[Logger]:
        board = TensorBoardLogger(self.folder, "tensorboard", "", default_hp_metric=False)
        return [CSVLogger(self.folder, name="logs"), board]

    def fit(self) -> None:
        # The recipes may have settled it, and `rlrp decompose` reads it from the model file.
        self.record["data"]["white"] = self.datamodule.reading.white
        checkpoint = self._checkpoint_to_resume()
        if checkpoint is None and self.config.start_from:
            load_first_weights(self.config.start_from, self.model.method)
        remember_arguments(self.model.method, self.record["model"]["method"])
        self.model.config = self.record
        self.datamodule.setup()  # Bad data must show before anything is written.
        first = self.trainer.is_global_zero  # It holds the folder for the run's other processes.
        with locked(self.folder / CONFIG, wait=False) if first else nullcontext():
            self._train(checkpoint)

    def _train(self, checkpoint: Path | None) -> None:
        if self.trainer.is_global_zero:
            if checkpoint is None and (self.folder / LAST).exists():
                raise FileExistsError(f"another run has taken {self.folder}: choose another folder")
            self._write_config()
            if checkpoint:
                note(f"resuming from {checkpoint}")
            if _emulates_bfloat16(self.trainer):
                note("this CPU lacks bfloat16, so --trainer.precision 32 is many times quicker")
        self.trainer.fit(self.model, self.datamodule, ckpt_path=checkpoint, weights_only=True)
        if self.trainer.is_global_zero and self.checkpoints.last_step:
            best, last = self.checkpoints.best_step, self.checkpoints.last_step
            say(f"{self.folder / MODEL} holds the best weights, of step {best} out of {last}")

    def _write_config(self) -> None:
        """One that no checkpoint records may have been edited, and is kept under a number."""
        config, text = self.folder / CONFIG, _as_yaml(self.record)
        remove_leftovers(self.folder, [CONFIG])
        if config.exists() and read_text(config) not in (text, _as_yaml(self.begun)):
            names = (config.with_suffix(f".{number}.yaml") for number in itertools.count(1))
            kept = config.rename(next(name for name in names if not name.exists()))
            note(f"kept the earlier {CONFIG} as {kept}")
        with atomic_path(config, overwrite=True) as temporary:
            temporary.write_text(text, "utf-8")

    def _checkpoint_to_resume(self) -> Path | None:
        last, config = self.folder / LAST, self.folder / CONFIG
        if self.begun is None:
            check_no_model(self.folder)
            ours = config.exists() and re.match(rb"version: \d+\s+seed_every", config.read_bytes())
            for taken in (config, self.folder / SAMPLES):
                if taken.exists() and not ours:
                    raise FileExistsError(f"{taken} exists already: choose another --output")
            return None
        # A run that resumes need not say again what it started from.
        self.record["start_from"] = self.record["start_from"] or self.begun.get("start_from")
        change = next(differences(self.begun, self.record), None)
        if change and not self.config.allow_changes:
            raise ValueError(
                f"{self.folder} holds a run with {change}: choose another --output, "
                "or resume it with --allow_changes"
            )
        self.checkpoints.comparable = change is None
        load_model(last, into=self.model.method).train()  # A misfit gets a one-line error here.
        return last
