"""Which value is white in an image whose type does not say, as in floats from 0 to 255."""

import math

import torch
from torch import Tensor

# Each usual white, and the brightest value for which it is supposed: noise and ringing overshoot.
_WHITES = {1.0: 8, 255.0: 400, 4095.0: 6000, 65535.0: 100_000}
_SPARED = 0.01  # The share of values that may be outliers.
# Two exposures of one scene are seldom further apart, while the usual units are 255 times apart.
_EXPOSURES = 64


def type_white(values: Tensor) -> float | None:
    """The largest value of an integer type, or None for floats."""
    if values.is_floating_point():
        return None
    return 1 if values.dtype == torch.bool else torch.iinfo(values.dtype).max


def supposed_white(values: Tensor) -> float:
    """1, the white of 8, 12 or 16 bits, or beyond those a power of two."""
    sizes = _sizes(values)
    sizes = sizes[sizes > 0]  # A black background says nothing about the range.
    if not len(sizes):
        return 1.0
    top = float(sizes.kthvalue(len(sizes) - int(_SPARED * len(sizes))).values)
    fitting = (white for white, most in _WHITES.items() if top <= most)
    return next(fitting, 2.0 ** min(math.ceil(math.log2(top)), 127))


def white_beside(values: Tensor, other: Tensor, white: float) -> float:
    """The white of another version of the image `other`: the same, unless their levels deny it."""
    dim, bright = sorted(float(_sizes(each).mean()) for each in (values, other))
    return supposed_white(values) if bright > _EXPOSURES * dim else white


def _sizes(values: Tensor) -> Tensor:
    sizes = values.detach().flatten().float().abs()
    return sizes[sizes.isfinite()]
