"""Warnings for kernels and masks that are valid, but hardly what their user meant."""

import torch
from torch import Tensor

from rlrp_torch._support.order import median
from rlrp_torch._support.warning import warn_caller

# In a smaller kernel, the border is too near the centre to tell anything from.
_SMALLEST_SIDE = 5
_PEDESTAL_SHARE = 0.1
_FEW_KNOWN = 0.1


def warn_of_kernel(kernel: Tensor, name: str = "the kernel") -> None:
    if max(kernel.shape[-2:]) < _SMALLEST_SIDE:
        return
    planes = kernel.detach().cpu().double().reshape(-1, *kernel.shape[-2:])
    if _in_fft_layout(planes).any():
        warn_caller(
            f"{name} has its weight in the corners, as an FFT wants it, but a blur's centre is "
            "in the middle; centre it with fftshift"
        )
    elif (share := float(_pedestal_share(planes).max())) > _PEDESTAL_SHARE:
        warn_caller(
            f"{name} stands on a pedestal: a constant background, such as a camera's offset, "
            f"makes up {share:.0%} of its weight; subtract the level of its border"
        )


def warn_of_mask(known: Tensor, name: str, remedy: str) -> None:
    share = int(known.count_nonzero()) / max(known.numel(), 1)
    if 0 < share < _FEW_KNOWN:
        warn_caller(f"{name} hides {1 - share:.1%} of the image; if it marks the holes, {remedy}")


def _in_fft_layout(planes: Tensor) -> Tensor:
    """Whether swapping the quadrants gathers the kernel far more tightly about the centre."""
    rows, columns = (torch.arange(side, device="cpu") - side // 2 for side in planes.shape[1:])
    distance = rows[:, None] ** 2 + columns**2
    energy = planes.square()
    spread, shifted = (
        (each * distance).sum((1, 2)) for each in (energy, torch.fft.fftshift(energy, (1, 2)))
    )
    return shifted < spread / 4


def _pedestal_share(planes: Tensor) -> Tensor:
    """The share of each kernel's weight in a flat floor from which a clear peak rises."""
    if min(planes.shape[1:]) < _SMALLEST_SIDE:
        return planes.new_zeros(1)
    border = torch.cat([planes[:, 0], planes[:, -1], planes[:, :, 0], planes[:, :, -1]], 1)
    floor = median(border)[:, None]
    scatter = median((border - floor).abs())[:, None]
    above = planes.flatten(1) - floor
    # The tails of a real blur go on falling, so most of it lies well above its border.
    flat = median(above)[:, None].abs() <= 0.1 * floor.abs()
    peaked = above.amax(1, keepdim=True) > 10 * scatter + 0.1 * floor.abs()
    weight = floor.abs() * above.shape[1]
    return flat * peaked * weight / (weight + above.sum(1, keepdim=True).abs())
