"""What a solver needs to know about any operator, ours or a user's."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, interpolate

from rlrp_torch._support.tensors import (
    axes_of,
    fixed_draw,
    for_each,
    image_max,
    image_sum,
    is_volume,
    tiny,
)
from rlrp_torch.operators.base import Identity, Operator
from rlrp_torch.operators.blur import Blur
from rlrp_torch.operators.compose import is_built_in, stages_of
from rlrp_torch.operators.downsample import Downsample
from rlrp_torch.operators.least_squares import fitted_guess
from rlrp_torch.operators.mask import Mask
from rlrp_torch.operators.measurements import form_of

_POWER_STEPS = 30
# Power iteration approaches the norm from below.
_POWER_MARGIN = 1.05


def norm_bound(operator: Operator, like: Tensor) -> Tensor:
    """An upper bound (N, 1, 1, 1) on ‖Φ‖ for images shaped like `like`.

    It is proved for our operators, and a power-iteration estimate with a margin for others.
    """
    if not all(is_built_in(s) or isinstance(s, Downsample) for s in stages_of(operator)):
        with torch.no_grad():
            return _POWER_MARGIN * _power_iteration(operator, like)
    bound = like.new_ones(len(like), *(1,) * (like.dim() - 1))
    for stage in stages_of(operator):
        if isinstance(stage, Blur):
            bound = bound * _blur_bound(stage, like)
        elif isinstance(stage, Downsample):
            bound, like = bound / stage.factor, stage.A(like)
    return bound


def _blur_bound(blur: Blur, like: Tensor) -> Tensor:
    """Collatz-Wielandt: the spectral radius of M ≥ 0 is at most max(Mx / x) for any x > 0."""
    steps = 1 if blur.boundary == "periodic" else 4
    # Only the border differs from the kernel's sum, so a small image gives the same bound.
    kernel = blur.kernel_for(like)
    sides = [(like.shape[dim], kernel.shape[dim]) for dim in axes_of(like)]
    x = like.new_ones(*like.shape[:2], *(min(side, 4 * steps * taps) for side, taps in sides))
    positive = Blur(kernel.abs(), boundary=blur.boundary)
    bound = torch.full_like(image_max(x), torch.inf)
    for _ in range(steps):
        mapped = positive.A_adjoint(positive.A(x))
        bound = torch.minimum(bound, image_max(mapped / x))
        x = (mapped / image_max(mapped)).clamp_min(1e-2)
    return bound.sqrt()


def _power_iteration(operator: Operator, like: Tensor) -> Tensor:
    # Every image starts alike, so that its steps do not depend on its place in the batch. The
    # start has a mean, because most operators pass constants best.
    x = fixed_draw(torch.rand, like).expand_as(like)
    length = image_sum(x * x).sqrt()
    for _ in range(_POWER_STEPS):
        x = operator.A_adjoint(operator.A(x / length.clamp_min(tiny(x))))
        length = image_sum(x * x).sqrt()
    return length.sqrt()


def noise_gain(operator: Operator, like: Tensor) -> Tensor:
    """The size (N, 1, 1, 1) of Φᵀ of unit white noise, which is the root of tr(ΦᵀΦ) a pixel."""
    with torch.no_grad():
        probe = fixed_draw(torch.randn, like).sign().expand_as(like).contiguous()
        return for_each((image_sum(operator.A(probe).square()) / like[0].numel()).sqrt(), like)


def known_pixels(operator: Operator, observed: Tensor) -> Tensor | None:
    """Where `observed` holds a measurement, or None if that is everywhere."""
    known = None
    for stage in reversed(stages_of(operator)):
        if isinstance(stage, Mask):
            mask = stage.known_for(observed).expand_as(observed)
        elif isinstance(stage, Identity):
            continue
        elif (found := _foreign_mask(stage, observed)) is not None:
            mask = found
        else:
            break
        known = mask if known is None else known & mask
    if known is not None and form_of(operator).complex_data:  # One part may always be zero.
        either = torch.logical_or(*known.chunk(2, 1))
        return torch.cat([either, either], 1)
    return known


def _foreign_mask(stage: Operator, observed: Tensor) -> Tensor | None:
    """The entries that a user's operator ever fills, found by sending a random image through."""
    if is_built_in(stage):
        return None
    with torch.no_grad():
        probe = 1 + fixed_draw(torch.rand, observed)
        reached = stage.A(stage.A_adjoint(probe.expand_as(observed).clone()))
    if reached.shape != observed.shape:
        raise ValueError(
            f"the operator gives observations of shape {tuple(reached.shape)}, "
            f"but the image has shape {tuple(observed.shape)}"
        )
    return reached != 0


def pixel_weights(operator: Operator, like: Tensor) -> Tensor | None:
    """The diagonal of Φ if it only keeps or drops pixels, and None otherwise."""
    if not all(isinstance(stage, Identity | Mask) for stage in stages_of(operator)):
        return None
    known = known_pixels(operator, like)
    return like.new_ones(()).expand_as(like) if known is None else known.to(like.dtype)


def solve_normal(
    operator: Operator,
    rhs: Tensor,
    shift: Tensor | float,
    *,
    weights: Tensor | None = None,
    start: Tensor | None = None,
    iterations: int = 5,
) -> Tensor:
    """Solve (ΦᵀWΦ + shift) x = rhs: exactly for masks, and otherwise by conjugate gradients."""
    diagonal = pixel_weights(operator, rhs)
    if diagonal is not None:
        return rhs / ((diagonal if weights is None else diagonal * weights) + shift)

    def normal(x: Tensor) -> Tensor:
        seen = operator.A(x)
        return operator.A_adjoint(seen if weights is None else weights * seen) + shift * x

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        # An image that is already solved takes no step, and passes no gradient through 0 / 0.
        solved = bottom < torch.finfo(rhs.dtype).eps ** 2
        return torch.where(solved, 0, top / torch.where(solved, 1, bottom))

    residual = rhs if start is None else rhs - normal(start)
    unit = image_max(residual.detach().abs())
    unit = torch.where(unit > 0, unit, 1)
    direction = residual = residual / unit
    energy = image_sum(residual * residual)
    x = torch.zeros_like(rhs)
    for _ in range(iterations):
        mapped = normal(direction)
        step = ratio(energy, image_sum(direction * mapped))
        x, residual = x + step * direction, residual - step * mapped
        energy, previous = image_sum(residual * residual), energy
        direction = residual + ratio(energy, previous) * direction
    return unit * x if start is None else start + unit * x


def first_guess(operator: Operator, observed: Tensor) -> Tensor:
    """A cheap estimate of the image: the observation with its holes filled, at the right gain."""
    if not form_of(operator).picture:
        return fitted_guess(operator, observed)
    known = known_pixels(operator, observed)
    filled = observed if known is None else _fill_holes(observed, known.to(observed.dtype))
    if is_built_in(operator):
        for stage in stages_of(operator):
            if isinstance(stage, Blur):
                kernel, axes = stage.kernel.to(observed), axes_of(observed)[-stage.kernel.dim() :]
                gain, size = (k.sum(axes, keepdim=True) for k in (kernel, kernel.abs()))
                filled = filled / torch.where(gain.abs() > size / 2, gain, size)
        return filled
    back = operator.A_adjoint(observed)
    gain = operator.A_adjoint(operator.A(torch.ones_like(back))).detach()
    seen = gain > 0.1 * image_max(gain.abs())
    return _fill_holes(torch.where(seen, back / torch.where(seen, gain, 1), 0), seen.to(back.dtype))


def _fill_holes(values: Tensor, known: Tensor) -> Tensor:
    """Fill each hole with the mean of the known pixels around it, from coarse to fine."""
    size = values.shape[axes_of(values)[0] :]
    if max(size) == 1:
        return values
    window = [min(side, 2) for side in size]
    pool, mode = (avg_pool3d, "trilinear") if is_volume(values) else (avg_pool2d, "bilinear")
    # ONNX would otherwise count the part of a window that overhangs an odd side.
    total, share = (
        pool(x, window, ceil_mode=True, count_include_pad=False) for x in (values * known, known)
    )
    coarse = _fill_holes(total / share.clamp_min(0.25), (share > 0).to(known.dtype))
    return torch.lerp(interpolate(coarse, size, mode=mode), values, known)
