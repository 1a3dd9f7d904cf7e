"""Checks of arguments, with errors that name them."""

import math
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.tensors import has_values

Weight = float | Tensor


def check_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_count(name: str, value: Any, *, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
    check_limit(name, int(value), most)


def check_limit(name: str, value: float, most: float) -> None:
    if value > most:
        raise ValueError(f"{name} is {value:,}, past the limit of {most:,}")


def check_scale(scale: Any) -> float:
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise ValueError(f"scale must be a positive and finite number, not {scale!r}")
    return float(scale)


def check_weight(name: str, value: Weight, *, zero: bool = False, infinite: bool = False) -> None:
    """Refuse what is not a positive finite number, or a tensor of them, naming the argument."""
    if not isinstance(value, Tensor) and not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number or a tensor, not {type(value).__name__}")
    numbers = value if isinstance(value, Tensor) else torch.tensor(float(value), device="cpu")
    if not has_values(numbers):
        return
    valid = (numbers >= 0 if zero else numbers > 0) & (numbers.isfinite() | infinite)
    if not valid.all():
        needed = ("zero or " if zero else "") + ("positive" if infinite else "positive and finite")
        raise ValueError(f"{name} must be {needed}, not {numbers[~valid][0].item():g}")


def per_image(name: str, value: Weight, like: Tensor, *, pixels: bool = False) -> Tensor:
    """A number or one value an image as (N, 1, 1, 1); with `pixels`, maps are kept as maps."""
    count, rest = len(like), (1,) * (like.dim() - 1)
    if not isinstance(value, Tensor):
        return like.new_full((count, *rest), float(value))
    shape, value = tuple(value.shape), value.to(like)
    if value.numel() in (1, count) and value.numel() == math.prod(shape[:1]):
        return value.reshape(-1, *rest).expand(count, *rest)
    sides = zip(reversed(shape), reversed(like.shape), strict=False)
    fits = 2 <= len(shape) <= like.dim() and all(ours in (1, theirs) for ours, theirs in sides)
    if pixels and fits:
        value = value[(None,) * (like.dim() - len(shape))]
        return value.expand(count, *value.shape[1:])
    raise ValueError(
        f"{name} has shape {shape}, but must be a number, one value for each of the {count} images"
        + (f" or a map that fits {tuple(like.shape)}" if pixels else "")
    )


def check_version(source: object, version: object, newest: int) -> None:
    """Refuse a version that this release does not know, naming the file."""
    if str(version) not in map(str, range(newest + 1)):
        raise ValueError(
            f"{source} has version {version!r}, and this release reads up to {newest}; "
            "if it is from a newer release, upgrade rlrp_torch"
        )
