"""A training module's arguments as a checkpoint holds them: JSON, beside the method's header."""

from collections.abc import Iterable
from functools import partial
from inspect import signature
from typing import Any

import torch
from torch.optim import Optimizer

from rlrp_torch._support.atomic import PathLike
from rlrp_torch.files.blueprint import build, describe
from rlrp_torch.files.models import HEADER_KEY, parse_header, parse_json
from rlrp_torch.training.soap import SOAP

RECIPE_KEY = "rlrp_torch_recipe"
_PLAIN = (
    *("loss", "restored_weight", "cartoon_weight", "texture_weight", "layer_weight"),
    *("learning_rate", "rate_factors", "warmup", "ema", "hold", "clip", "white"),
)


def recipe_of(module: Any) -> dict[str, Any]:
    """The arguments but for the method, in the form of a config's `model` section."""
    recipe = {name: getattr(module, name) for name in _PLAIN}
    for optimizer in module.trainer.optimizers[:1]:
        kind = type(optimizer)
        takes = signature(kind).parameters
        recipe["optimizer"] = {
            "class_path": f"{kind.__module__}.{kind.__name__}",
            "init_args": {k: describe(v) for k, v in optimizer.defaults.items() if k in takes},
        }
    return recipe


def recorded_recipe(path: PathLike) -> dict[str, Any]:
    """The arguments again. An older checkpoint has them only if `rlrp train` wrote it."""
    checkpoint = torch.load(path, map_location="meta", weights_only=True)
    if RECIPE_KEY in checkpoint:
        recipe = parse_json(checkpoint[RECIPE_KEY], path) or {}
    else:
        config = parse_header(checkpoint.get(HEADER_KEY), path).get("config") or {}
        recipe = config.get("model", {})
    arguments = {name: recipe[name] for name in _PLAIN if name in recipe}
    if optimizer := recipe.get("optimizer"):
        stated: Any = {"class_path": optimizer} if isinstance(optimizer, str) else optimizer
        arguments["optimizer"] = partial(
            _optimizer, stated["class_path"], stated.get("init_args", {})
        )
    return arguments


def _optimizer(path: str, options: dict[str, Any], groups: Iterable[Any]) -> Optimizer:
    """A file may name only torch's optimisers and ours, since loading it must run no other code."""
    name = path.rpartition(".")[2]
    kind = {"rlrp_torch": {"SOAP": SOAP}, "torch": vars(torch.optim)}.get(
        path.split(".")[0], {}
    ).get(name)
    if not (isinstance(kind, type) and issubclass(kind, Optimizer)):
        raise ValueError(f"the run used {path}: pass it to load_from_checkpoint as `optimizer`")
    return kind(groups, **{key: build(value) for key, value in options.items() if key != "lr"})
