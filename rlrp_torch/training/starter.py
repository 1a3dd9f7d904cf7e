"""What `rlrp train` starts from when it is given flags alone.

These are no defaults of the classes, since a stored config that leaves a key out must keep its
meaning.
"""

import json
import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from jsonargparse import Namespace
from torch import nn

from rlrp_torch.files.models import StoredModel, load_model
from rlrp_torch.simulation.samples import SAMPLES
from rlrp_torch.solvers.unrolled import UnrolledPPS
from rlrp_torch.training.checkpoints import LAST
from rlrp_torch.training.config import flat
from rlrp_torch.unrolled.network import SolverPair, UnrolledHQS
from rlrp_torch.unrolled.pretrained import PRETRAINED, pretrained

_NETWORKS = "rlrp_torch.unrolled.network"
# With the classical steps, ten layers leave much of a regular texture behind.
_METHOD = {"model.method.init_args.learn": ["tau", "mu", "c", "steps"]}
# Photographs teach restoration, and scenes the split.
_DATA = {"data.images": list(SAMPLES), "data.scenes": 0.5, "data.shaded": 1.0, "data.colour": 0.0}
# Hidden noisy pixels give far noisier gradients than clean targets do.
_NOISY_ALONE = {"trainer.max_steps": 600, "model.learning_rate": 0.04}
# A trained network needs a low rate, and generated scenes so that it goes on splitting as it did.
_FINE_TUNING = {
    "model.optimizer": "rlrp_torch.training.SOAP",
    "model.learning_rate": 1e-4,
    "model.cartoon_weight": 1.0,
    "model.warmup": 30,
}
_REHEARSAL = {"data.scenes": 0.25, "data.shaded": 0.3}
_SOURCES = ("images", "cartoons", "observed", "scenes", "drawings", "validation_images")
_SMALLEST_SAMPLE = 300


def starter_flags(given: Namespace, begun: Mapping[str, Any] | None) -> list[str]:
    """Flags to put before those that were parsed into `given`.

    `begun` is the config of a run to resume, which gets only those that it began with.
    """
    stated = pkgutil.resolve_name(given.model.method.class_path) is not UnrolledPPS
    network = None if stated else _network_in(given.start_from)
    if network is not None and begun is not None:  # Another design may have shipped since.
        network = _network_in(str(Path(given.output) / LAST)) or network
    method = [] if network is None else [f"--model.method={json.dumps(_specification(network))}"]
    if given.config:
        return method
    settings: dict[str, Any] = {}
    if network is not None:
        settings |= _FINE_TUNING | (_REHEARSAL if given.data.images else {})
        if begun is None and _trains_on_cpu_with_bfloat16(given.trainer.accelerator):
            settings["trainer.precision"] = "bf16-mixed"
        elif begun and "precision" in begun.get("trainer", {}):
            settings["trainer.precision"] = begun["trainer"]["precision"]
    elif not stated:
        settings |= _METHOD
        if given.data.observed and not given.data.images:
            settings |= _NOISY_ALONE
    if given.trainer.max_time is not None:
        settings.pop("trainer.max_steps", None)
    fits = max(given.data.crop or 0, given.data.validation_crop or 0) <= _SMALLEST_SAMPLE
    if fits and all(given.data[source] is None for source in _SOURCES):
        settings |= _DATA
    earlier = settings if begun is None else dict(flat(begun))
    return method + [
        f"--{key}={value if isinstance(value, str) else json.dumps(value)}"
        for key, value in settings.items()
        if network is not None or earlier.get(key) == value
    ]


def load_first_weights(source: str, method: nn.Module) -> None:
    """From the shipped network or a file. One solver takes those of the shipped one for noise."""
    if source != PRETRAINED:
        load_model(source, into=method).train()
        return
    shipped = pretrained()
    state = (shipped if isinstance(method, SolverPair) else shipped.denoising).state_dict()
    own = method.state_dict()
    try:  # A solver need not see skew.
        method.load_state_dict({k: v for k, v in state.items() if k in own or "centring." not in k})
    except RuntimeError:
        raise ValueError(
            f"--start_from {source} does not fit this {type(method).__name__}: omit model.method"
        ) from None


def _trains_on_cpu_with_bfloat16(accelerator: object) -> bool:
    on_cpu = accelerator == "cpu" or (
        accelerator == "auto" and not torch.accelerator.is_available()
    )
    return on_cpu and torch.cpu._is_avx512_bf16_supported()


def _network_in(source: str | None) -> nn.Module | None:
    """The shipped network or one of its kind, if that is what the run starts from."""
    if source == PRETRAINED:
        return pretrained()
    if source is None or not Path(source).is_file():  # A run that resumes no longer needs it.
        return None
    name = str(StoredModel.read(source).header["method"].get("class"))
    ours = [f"{_NETWORKS}.{kind.__name__}" for kind in (SolverPair, UnrolledHQS)]
    return load_model(source) if name in ours else None


def _specification(value: Any) -> Any:
    """A network in the form of a config."""
    if not isinstance(value, SolverPair | UnrolledHQS):
        return value
    arguments = {name: _specification(each) for name, each in value.settings.items()}
    return {"class_path": f"{_NETWORKS}.{type(value).__name__}", "init_args": arguments}
