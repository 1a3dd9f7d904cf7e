"""A trained method in one file: safetensors weights, and a JSON header that rebuilds it."""

import json
import pickle
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from rlrp_torch import _stored
from rlrp_torch._support.atomic import PathLike, atomic_path
from rlrp_torch._support.checks import check_limit, check_version
from rlrp_torch._support.imports import import_object
from rlrp_torch._support.limits import LONGEST_HEADER, MOST_NESTING
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.files.blueprint import Trust, build, describe, unrecorded
from rlrp_torch.files.classes import Allowance

VERSION = 4
HEADER_KEY = "rlrp_torch"
CHECKPOINT_PREFIX = "method."
# Scalars such as log τ cost nothing to keep exactly.
_SMALLEST_HALVED, _SMALLEST_QUANTISED = 256, 8192
# A tensor that is stored in bytes has its steps beside it, under its name with this ending.
_STEPS = ":steps"


def save_model(
    method: nn.Module,
    path: PathLike,
    *,
    config: Mapping[str, Any] | None = None,
    half: bool = False,
    overwrite: bool = False,
) -> None:
    """Write `method` to a file from which `load_model` rebuilds it.

    A module of your own, as the method or inside it, is rebuilt from its constructor's arguments.
    A subclass of `Method` records them. Any other module keeps them in a dict named `settings`,
    in Lightning's `hparams`, or in attributes of the same names.

    Args:
        method: The module to save.
        path: The file, by convention NAME.safetensors.
        config: JSON data to keep with it, such as the configuration that trained it.
        half: Store the large tensors as float16, which halves the file.
        overwrite: Replace an existing file.

    Example:
        >>> rl.save_model(rl.UnrolledPDHG(5), "five.safetensors")
    """
    stored = StoredModel(model_header(method, config), method.state_dict())
    parse_json(json.dumps(stored.header), path)  # Write no file that would be refused.
    stored.write(path, half=half, overwrite=overwrite)
    if unknown := unrecorded(stored.header["method"]):
        warn_caller(
            f"the arguments of {', '.join(sorted(unknown))} were not recorded, so {path} loads "
            "only with load_model(path, into=method); keep them in a dict named `settings`"
        )


def load_model(path: PathLike, *, trust: Trust = (), into: nn.Module | None = None) -> nn.Module:
    """Rebuild a method from a model file or a training checkpoint, on the CPU and in eval mode.

    Nothing is unpickled, and no code outside this package and torch.nn runs unless you allow it.

    Args:
        path: A file written by `save_model`, or a checkpoint of `rlrp train`.
        trust: Your own classes that the file may build, or where to import them from: "mine",
            "mine.Model" or "mine.py:Model".
        into: A method built by you, which only takes the file's weights.

    Example:
        >>> rl.save_model(rl.UnrolledPDHG(5), "five.safetensors")
        >>> rl.load_model("five.safetensors").layers
        5
    """
    stored = StoredModel.read(path)
    trust = [trust] if isinstance(trust, str | type) else trust
    trust = [import_object(x) if isinstance(x, str) and ":" in x else x for x in trust]
    # An older file has one tensor for all the layers of a stack.
    rows = sum(value.numel() for name, value in stored.weights.items() if name.endswith("log_tau"))
    allowance = Allowance(Path(path).stat().st_size, len(stored.weights) + rows)
    try:
        with torch.random.fork_rng(devices=[]):  # Constructors draw their first weights.
            method = build(stored.header["method"], trust, allowance) if into is None else into
        if not isinstance(method, nn.Module):
            raise ValueError("it describes no module")
        if into is None and stored.header.get("dtype") == "float64":
            method.double()
        if into is not None and not _fits(stored, into):
            raise ValueError(
                f"it holds a {stored.header['method'].get('class')}, "
                f"but the method is a {type(into).__name__}"
            )
        first = _stored.first_estimators(method) if int(stored.header["version"]) < 2 else {}
        method.load_state_dict(first | dict(stored.weights))
    except Exception as error:  # A constructor may raise anything over a wrong setting.
        raise ValueError(f"cannot load {path}: {' '.join(str(error).split())}") from error
    return method.eval()


def _fits(stored: "StoredModel", method: nn.Module) -> bool:
    def kinds(names: Iterable[str]) -> set[str]:
        return {name.rpartition(".")[2] for name in names}

    return not kinds(stored.weights).isdisjoint(kinds(method.state_dict()))


def model_header(method: nn.Module, config: Mapping[str, Any] | None) -> dict[str, Any]:
    """All that a model file or a checkpoint holds about `method`, apart from its weights."""
    double = {parameter.dtype for parameter in method.parameters()} == {torch.float64}
    return {
        "version": VERSION,
        "method": describe(method),
        "dtype": "float64" if double else "float32",
        "config": config and dict(config),
    }


@dataclass(frozen=True)
class StoredModel:
    """The content of a model file, or the same part of a checkpoint."""

    header: dict[str, Any]
    weights: Mapping[str, Tensor]

    @classmethod
    def read(cls, path: PathLike) -> "StoredModel":
        """Read either kind of file, by its content."""
        with Path(path).open("rb") as file:
            zipped = file.read(4) == b"PK\x03\x04"
        text, weights = _read_checkpoint(path) if zipped else _read_safetensors(path)
        return cls(parse_header(text, path), weights)

    def write(
        self,
        path: PathLike,
        *,
        half: bool = False,
        quantised: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Write a model file, whole or not at all. `quantised` keeps large tensors as int8."""
        weights = _quantised(self.weights) if quantised else self.weights
        # Cloning parts tied weights, which safetensors refuses.
        weights = {
            name: (_halved(weight) if half else weight).detach().cpu().contiguous().clone()
            for name, weight in weights.items()
        }
        content = safetensors.torch.save(weights, {HEADER_KEY: json.dumps(self.header)})
        with atomic_path(path, overwrite=overwrite) as temporary:
            temporary.write_bytes(content)


def parse_json(text: object, source: PathLike) -> Any:
    """JSON within the limits of a header, or None if it is none."""
    if not isinstance(text, str):
        return None
    check_limit(f"the length of the header of {source}", len(text), LONGEST_HEADER)
    try:
        level = [content := json.loads(text)]
        for _ in range(MOST_NESTING):
            groups = (x.values() if isinstance(x, dict) else x for x in level if _is_group(x))
            level = list(filter(_is_group, chain.from_iterable(groups)))
    except json.JSONDecodeError:
        return None
    except RecursionError:
        level = [text]
    if level:
        raise ValueError(f"{source}: its header is nested past the limit of {MOST_NESTING} levels")
    return content


def _is_group(value: object) -> bool:
    return isinstance(value, list | dict)


def parse_header(text: object, source: PathLike) -> dict[str, Any]:
    """Read a header's JSON, and refuse one from a later release."""
    header = parse_json(text, source)
    if isinstance(header, dict) and "version" in header:
        check_version(source, header["version"], VERSION)
        if isinstance(header.get("method"), dict):
            return header
    raise ValueError(f"{source} was written neither by rlrp train nor by save_model")


def _halved(weight: Tensor) -> Tensor:
    if not weight.is_floating_point() or weight.numel() < _SMALLEST_HALVED:
        return weight
    return weight.half() if weight.abs().max() < torch.finfo(torch.float16).max else weight


def _quantised(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    stored = dict(weights)
    for name, weight in weights.items():
        large = weight.dim() > 1 and weight.numel() >= _SMALLEST_QUANTISED
        if large and weight.is_floating_point():
            largest = weight.abs().amax(tuple(range(1, weight.dim())), keepdim=True)
            steps = _halved(largest.float().clamp_min(1e-4) / 126)
            stored |= {name: (weight / steps).round().to(torch.int8), f"{name}{_STEPS}": steps}
    return stored


def _read_safetensors(path: PathLike) -> tuple[object, dict[str, Tensor]]:
    try:
        with safetensors.safe_open(str(path), "pt") as file:
            names = file.keys()
            header = (file.metadata() or {}).get(HEADER_KEY)
            weights = {name: file.get_tensor(name) for name in names}
        for name in [name for name in weights if f"{name}{_STEPS}" in weights]:
            # In place, so that steps of a wrong shape cannot enlarge it.
            weights[name] = weights[name].float().mul_(weights.pop(f"{name}{_STEPS}"))
    except (safetensors.SafetensorError, RuntimeError) as error:
        raise ValueError(f"{path} is not a model file, or is damaged: {error}") from None
    return header, weights


def _read_checkpoint(path: PathLike) -> tuple[object, dict[str, Tensor]]:
    try:
        with Path(path).open("rb") as file:  # Given a name, torch.load would go by its suffix.
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(f"{path} holds pickled objects, which are unsafe to load") from None
    except (RuntimeError, EOFError, OSError):
        raise ValueError(f"{path} is not a checkpoint, or is damaged") from None
    if not isinstance(checkpoint, dict):
        return None, {}
    return checkpoint.get(HEADER_KEY), {
        name.removeprefix(CHECKPOINT_PREFIX): weight
        for name, weight in checkpoint.get("state_dict", {}).items()
        if name.startswith(CHECKPOINT_PREFIX)
    }
