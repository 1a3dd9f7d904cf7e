"""`estimate_noise`, for whatever `decompose` takes."""

from typing import Any

from rlrp_torch.arrays import as_tensor, known_in, masked
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.learned import for_other_shots, noise_of
from rlrp_torch.operators import Operator, is_built_in
from rlrp_torch.operators.measurements import form_of
from rlrp_torch.solvers.inputs import as_batch, as_operator, measured, prepared


def estimate_noise(
    image: Any, operator: Operator | None = None, *, channel_axis: int | None = None
) -> Noise:
    """What the automatic methods believe about an image's noise.

    The arguments are those of `decompose`. The result holds tensors that broadcast to
    (N, C, H, W), and is differentiable in the image. It can be passed as `noise=`, also for an
    image of another size from the same source.

    Example:
        >>> noise = rl.estimate_noise(rl.add_noise(torch.full((96, 96), 0.5), "gaussian", 0.1))
        >>> round(noise.level.mean().item(), 1), noise.tails.item() < 0.5
        (0.1, True)
    """
    observed, channel_axis = as_tensor(image, channel_axis)
    operator = as_operator(masked(operator, known_in(image, channel_axis)))
    if not is_built_in(operator):
        batch, fitted, _ = prepared(observed, operator)
        if not form_of(fitted).picture:
            return noise_of(batch, fitted)
    observed = measured(as_batch(observed), operator)
    return for_other_shots(noise_of(observed, operator), observed, operator)
