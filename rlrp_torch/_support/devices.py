"""The one check of a device's name, and the one way in which a module follows an image."""

import os
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from rlrp_torch._support.tensors import widest_float

Module = TypeVar("Module", bound=nn.Module)


def choose_device(name: str | torch.device | None) -> torch.device:
    """The named device, or else CUDA if there is one. Processes on a machine take a GPU each."""
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    if str(name) == "cuda" and torch.cuda.is_available() and "LOCAL_RANK" in os.environ:
        name = f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
    try:
        probe = torch.zeros(1, device=name)
        probe.cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).split(". ")[0].splitlines()[0]
        raise ValueError(f"cannot use the device {name}: {cause}") from error
    return probe.device


def beside(module: Module, images: Tensor) -> Module:
    """The module, or if it is on another device a stand-in whose tensors came in one transfer.

    The module itself stays where it is, and gradients reach it.
    """
    first = next(chain(module.parameters(), module.buffers()), images)
    if first.device == images.device:
        return module
    groups: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
    for tensor in chain(module.parameters(), module.buffers()):
        if tensor.device != images.device:
            groups.setdefault((tensor.device, tensor.dtype), []).append(tensor)
    moved: dict[int, Tensor] = {}
    for group in groups.values():
        flat = torch.cat([tensor.flatten() for tensor in group])
        if flat.dtype == torch.float64:
            flat = flat.to(widest_float(images))
        pieces = flat.to(images.device).split([tensor.numel() for tensor in group])
        moved |= {id(t): piece.view(t.shape) for t, piece in zip(group, pieces, strict=True)}
    return _holding(module, moved)


def _holding(module: Any, moved: dict[int, Tensor]) -> Any:
    twin = object.__new__(type(module))
    twin.__dict__.update(vars(module), _compiled_call_impl=None)
    for kind in ("_parameters", "_buffers"):
        vars(twin)[kind] = {name: moved.get(id(t), t) for name, t in vars(module)[kind].items()}
    children = module._modules.items()
    vars(twin)["_modules"] = {k: c if c is None else _holding(c, moved) for k, c in children}
    return twin
