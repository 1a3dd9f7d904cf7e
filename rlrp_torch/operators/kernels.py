"""Blur kernels by name, such as mean:4, gaussian:1.5, disk:2, motion:9:30 and shake:15:7."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rlrp_torch._support.amounts import Amount, bounds, draw, parse_amount

KERNEL_FORMS = "mean:SIZE, gaussian:SIGMA, disk:RADIUS, motion:LENGTH:DEGREES or shake:SIZE:SEED"
MAX_NAMED_SIZE = 500
_SHAKE_SEEDS = (0.0, 1e7)


def is_kernel_name(text: str) -> bool:
    """Whether `text` names a kernel, and so is neither a file nor typed numbers."""
    return text.strip().lower().partition(":")[0] in _KERNELS


def named_kernel(text: str, *, generator: torch.Generator | None = None) -> Tensor:
    """The (h, w) kernel, summing to one, that `text` names.

    Numbers left out are those of mean:4, gaussian:1.5, disk:2 and motion:9:0. With a generator,
    a number may be a range to draw from, as in motion:5..11:0..180. So is the seed of a shake
    that is left out.
    """
    make, amounts = parse_kernel_name(text)
    if generator is not None:
        amounts = [draw(amount, generator) for amount in amounts]
    if any(isinstance(amount, tuple) for amount in amounts):
        raise ValueError(
            f"the blur {text!r} holds a range or lacks a seed, but one kernel is needed here"
        )
    kernel = make(*amounts)
    return kernel / kernel.sum()


def normalised(weights: Tensor, source: str) -> Tensor:
    """(h, w) or (C, h, w) weights as float32 kernels that sum to one; as one if all are alike."""
    planes = weights.double().reshape(-1, *weights.shape[-2:])
    # A grey kernel may be saved in any tint, such as pure green.
    lit = planes[planes.flatten(1).any(1)]
    shapes = lit / lit.sum((1, 2), keepdim=True)
    if not len(lit) or (shapes - shapes.mean(0)).abs().max() <= 0.01 * shapes.max():
        planes = planes.sum(0, keepdim=True)
    for plane in planes:
        if not 1e-6 * plane.abs().sum() < (total := float(plane.sum())) < math.inf:
            raise ValueError(f"{source}: a blur must have a positive, finite sum, not {total:g}")
    return (planes / planes.sum((1, 2), keepdim=True)).float().squeeze(0)


def parse_kernel_name(text: str) -> tuple[Callable[..., Tensor], list[Amount]]:
    """Check a kernel's name, and return its maker and the maker's arguments."""
    name, *numbers = text.strip().lower().split(":")
    if name not in _KERNELS or len(numbers) > len(_KERNELS[name][1]):
        raise ValueError(f"unknown blur {text!r}: write {KERNEL_FORMS}")
    make, defaults = _KERNELS[name]
    amounts = [parse_amount(number, f"each number in the blur {text!r}") for number in numbers]
    amounts += defaults[len(amounts) :]
    low, high = bounds(amounts[0])
    if not 0 < low <= high <= MAX_NAMED_SIZE:
        raise ValueError(
            f"the size of the blur {text!r} must be above 0 and at most {MAX_NAMED_SIZE}"
        )
    return make, amounts


def _offsets(radius: float) -> tuple[Tensor, Tensor]:
    steps = torch.arange(-math.ceil(radius), math.ceil(radius) + 1, dtype=torch.float32)
    return steps[:, None], steps[None, :]


def _mean(size: float) -> Tensor:
    side = max(round(size), 1)
    return torch.ones(side, side, dtype=torch.float32)


def _gaussian(sigma: float) -> Tensor:
    return torch.exp(-0.5 * (torch.hypot(*_offsets(3 * sigma)) / sigma) ** 2)


def _disk(radius: float) -> Tensor:
    return (radius + 0.5 - torch.hypot(*_offsets(radius - 0.5))).clamp(0, 1)


def _motion(length: float, degrees: float) -> Tensor:
    """A line one pixel wide, turned anticlockwise from the horizontal."""
    reach = max(length - 1, 0) / 2
    rows, columns = _offsets(reach)
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    along, across = columns * cos - rows * sin, columns * sin + rows * cos
    return (1 - torch.hypot((along.abs() - reach).clamp(min=0), across)).clamp(min=0)


def _shake(size: float, seed: float) -> Tensor:
    """The path of a trembling hand, which bends and lingers, with its mean at the centre."""
    generator = torch.Generator().manual_seed(int(seed) % 2**64)
    reach = max(size - 1, 0) / 2
    time = torch.linspace(0, 1, 64 + 16 * math.ceil(size), dtype=torch.float32)
    harmonics = torch.arange(9, dtype=torch.float32)[:, None]
    strengths = torch.randn(2, len(harmonics), generator=generator, dtype=torch.float32)
    smoothness = draw((0.3, 1.5), generator)
    velocity = strengths @ (torch.cos(math.pi * harmonics * time) / (1 + harmonics) ** smoothness)
    path = velocity.cumsum(1)
    path = path - path.mean(1, keepdim=True)
    path = path * reach / path.abs().max()
    down, across = (1 - (_offsets(reach)[0] - path[:, None]).abs()).clamp(min=0)
    return down @ across.T


_KERNELS: dict[str, tuple[Callable[..., Tensor], list[Amount]]] = {
    "mean": (_mean, [4.0]),
    "gaussian": (_gaussian, [1.5]),
    "disk": (_disk, [2.0]),
    "motion": (_motion, [9.0, 0.0]),
    "shake": (_shake, [15.0, _SHAKE_SEEDS]),
}
