"""`estimate_noise`, for whatever `decompose` takes."""

from typing import Any

import torch

from rlrp_torch.core.arrays import as_tensor, known_in, masked
from rlrp_torch.core.inputs import as_batch, as_operator, measured
from rlrp_torch.noise.estimate import Noise, noise_of
from rlrp_torch.operators import Operator


def estimate_noise(
    image: Any, operator: Operator | None = None, *, channel_axis: int | None = None
) -> Noise:
    """What the automatic methods believe about an image's noise.

    The arguments are those of `decompose`. The result holds tensors that broadcast to
    (N, C, H, W). It can be passed as `noise=`, also for another image from the same source.
    """
    observed, channel_axis = as_tensor(image, channel_axis)
    operator = as_operator(masked(operator, known_in(image, channel_axis)))
    with torch.no_grad():
        return noise_of(measured(as_batch(observed), operator), operator)
