"""A guess at the image behind measurements that are no picture."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import for_each, image_max, image_sum, tiny
from rlrp_torch.operators.base import Operator
from rlrp_torch.operators.fourier import FourierFilter, laplacian_gain

# The width in pixels of each stage's Gaussian, and its steps. Longer runs of conjugate gradients
# magnify rounding so much that their result has no useful derivative.
_STAGES = ((12.0, 1), (5.0, 2), (2.5, 2), (1.2, 3), (0.6, 3), (0.0, 3), (0.0, 2))


def fitted_guess(operator: Operator, observed: Tensor) -> Tensor:
    """Least squares from coarse to fine, or whatever the operator misses would be left at zero."""
    back = operator.A_adjoint(observed)
    unit = image_max(back.detach().abs()).clamp_min(tiny(back))
    left, image = observed / for_each(unit, observed), torch.zeros_like(back)
    # A step in a smaller direction would follow nothing but rounding.
    least = torch.finfo(back.dtype).eps * image_sum((back.detach() / unit).square())
    squares = laplacian_gain(back, "periodic")
    for width, steps in _STAGES:
        smooth = FourierFilter(back, "periodic", [(-(width**2) / 2 * squares).exp()])
        earlier: list[tuple[Tensor, Tensor]] = []
        for _ in range(steps):
            direction = smooth(operator.A_adjoint(left))
            seen = operator.A(direction)
            going = for_each(image_sum(direction.square()) > least, seen)
            for old_direction, old_seen in earlier:
                overlap = image_sum(seen * old_seen)
                direction = direction - for_each(overlap, direction) * old_direction
                seen = seen - overlap * old_seen
            size = image_sum(seen.square())
            going = going & (size > 0)
            scale = going * torch.where(going, size, 1).rsqrt()
            direction, seen = for_each(scale, direction) * direction, scale * seen
            step = image_sum(left * seen)
            image, left = image + for_each(step, direction) * direction, left - step * seen
            earlier.append((direction, seen))
    return unit * image
