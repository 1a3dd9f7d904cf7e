"""Sending each image of a batch down its own path."""

from collections.abc import Callable

import torch
from torch import Tensor

from rlrp_torch._support.tensors import has_values, select_images
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator, is_built_in

#: From an observation to its cartoon stacked on its texture.
Path = Callable[[Tensor, Operator, Noise], Tensor]


def either(
    chosen: Tensor, if_so: Path, if_not: Path, observed: Tensor, operator: Operator, noise: Noise
) -> Tensor:
    """`torch.where` over a batch's images, in which each side gets only its own."""
    given = observed, operator, noise
    readable = has_values(chosen)
    if readable and chosen.all():
        return if_so(*given)
    if readable and not chosen.any():
        return if_not(*given)
    # A trace must serve any image, and a user's operator cannot be cut into images.
    if not readable or not is_built_in(operator):
        return torch.where(chosen, if_so(*given), if_not(*given))
    groups = [side.flatten().nonzero()[:, 0] for side in (chosen, ~chosen)]
    results = [
        path(observed[index], select_images(operator, index), select_images(noise, index))
        for path, index in zip((if_so, if_not), groups, strict=True)
    ]
    return torch.cat(results, 1)[:, torch.cat(groups).argsort()]
