"""Training losses. Each turns errors (N, C, H, W) into one number for each image."""

from collections.abc import Callable

import torch
from torch import Tensor

from rlrp_torch._support.tensors import image_max
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.training.batches import Batch

ImageLoss = Callable[[Tensor], Tensor]

# Past 50 dB PSNR an image stops pulling, or clean inputs would outweigh all the others.
_LEAST_ERROR = 1e-5


def _mse(error: Tensor) -> Tensor:
    return error.square().mean((1, 2, 3))


def _l1(error: Tensor) -> Tensor:
    return error.abs().mean((1, 2, 3))


def _decibels(error: Tensor) -> Tensor:
    """Minimising its mean maximises the mean SNR, so that easy and hard images count alike."""
    return 10 * (_mse(error) + _LEAST_ERROR).log10()


LOSSES: dict[str, ImageLoss] = {"snr": _decibels, "mse": _mse, "l1": _l1}


def supervised_loss(
    name: str,
    batch: Batch,
    parts: Decomposition,
    *,
    restored: float,
    cartoon: float,
    texture: float,
    white: float | None = None,
) -> Tensor:
    """The weighted losses of the restored images and, where they are known, of their parts.

    An image whose truth exceeds `white` is compared as it would be shown, clipped there.
    """
    measure = LOSSES[name]
    if parts.restored.shape != batch.clean.shape:
        raise ValueError(
            f"the restored images have shape {tuple(parts.restored.shape)}, "
            f"but the clean ones {tuple(batch.clean.shape)}"
        )
    # Any split of a clean input restores it, the more exactly the less is smoothed. With the larger
    # weight that would win over the parts, so there the two trade their weights.
    traded, on_parts = batch.clean.new_zeros(()), cartoon + texture
    if 0 < on_parts < restored:
        damage = _mse(batch.shown - batch.clean).nan_to_num(torch.inf)
        traded = batch.has_parts * (restored - on_parts) * _LEAST_ERROR / (_LEAST_ERROR + damage)
    error = parts.restored - batch.clean
    if white is not None:
        shown = parts.restored.clamp(max=white) - batch.clean.clamp(max=white)
        error = shown.where(image_max(batch.clean) > white, error)
    losses = (restored - traded) * measure(error)
    for weight, part, truth in (
        (cartoon, parts.cartoon, batch.cartoon),
        (texture, parts.texture, batch.clean - batch.cartoon),
    ):
        if weight:
            error = part - truth
            error = error - error.mean((2, 3), keepdim=True)  # Either part may hold a constant.
            losses = losses + weight * (batch.has_parts + traded / on_parts) * measure(error)
    return losses.mean()
