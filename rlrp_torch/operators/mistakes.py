"""Kernels and masks that are valid, but would spoil the image and are hardly what was meant."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from rlrp_torch._support.order import median

# In a smaller kernel, the border is too near the centre to tell anything from.
_SMALLEST_SIDE = 5
_MOST_COLOURS = 4
_PEDESTAL_SHARE = 0.1
_FEW_KNOWN = 0.1
# Zeros around a kernel do not change its blur, and show that it is complete.
_IF_MEANT = "or, if it is meant as it is, give it a border of zeros"


def check_kernel(kernel: Tensor, name: str = "the kernel") -> Tensor:
    """The kernel, unless it is in FFT layout or stands on a constant background."""
    planes = kernel.detach().cpu().double().reshape(-1, *kernel.shape[-2:])
    if kernel.dim() > 2 and kernel.shape[-3] > _MOST_COLOURS:
        # A volume's kernel may be nearly flat far from its focus.
        planes = planes.unflatten(0, (-1, kernel.shape[-3])).sum(1)
    edges = [planes.movedim(dim, 0)[[0, -1]] for dim in (1, 2) if planes.shape[dim] > 1]
    if max(planes.shape[1:]) < _SMALLEST_SIDE or not any(edge.any() for edge in edges):
        return kernel
    if _in_fft_layout(planes):
        raise ValueError(
            f"{name} has its weight in the corners, as an FFT wants it, but a blur's centre is "
            f"in the middle; centre it with fftshift {_IF_MEANT}"
        )
    if (share := float(_pedestal_share(planes).max())) > _PEDESTAL_SHARE:
        raise ValueError(
            f"{name} stands on a pedestal: a constant background, such as a camera's offset, "
            f"makes up {share:.0%} of its weight; subtract the level of its corners {_IF_MEANT}"
        )
    return kernel


def keeps_few(known: Tensor) -> bool:
    return 0 < int(known.count_nonzero()) < _FEW_KNOWN * known.numel()


def check_mask(known: Tensor, images: Tensor, remedy: str) -> None:
    """Refuse a mask that hides nearly all of a picture, and keeps what look like its holes.

    Those lie together, or hold no picture. Scattered samples do neither, and around a small patch
    of data there is no picture to hide.
    """
    if not keeps_few(known) or not _varies(images, ~known):
        return
    planes = known.float().reshape(-1, *known.shape[-2:])
    neighbours = 9 * avg_pool2d(pad(planes, 4 * [1]), 3, stride=1) - 1
    if (neighbours * planes).sum() > 1.5 * planes.sum() or not _varies(images, known):
        raise ValueError(
            f"the mask hides {1 - planes.mean():.1%} of the picture, and seems to mark its holes; "
            f"{remedy}, or, if it is meant as it is, set the hidden pixels to zero"
        )


def _varies(images: Tensor, where: Tensor) -> bool:
    """Whether some plane has two different finite values there."""
    where = where & images.isfinite()
    highest = images.where(where, -math.inf).amax((-2, -1))
    return bool((highest > images.where(where, math.inf).amin((-2, -1))).any())


def _squared_distances(planes: Tensor) -> Tensor:
    rows, columns = (torch.arange(side, device="cpu") - side // 2 for side in planes.shape[1:])
    return rows[:, None] ** 2 + columns**2


def _in_fft_layout(planes: Tensor) -> bool:
    """Whether the kernel would be symmetric, or far tighter, with its quadrants swapped."""
    kernel, distance = planes.abs().sum(0), _squared_distances(planes)
    if planes.clamp_max(0).square().sum() > planes.square().sum() / 20:
        return False  # It is a filter, and no blur.
    peak_at_origin = kernel[0, 0] > kernel.max() / 4
    if peak_at_origin and _is_even(kernel) and not _is_even(torch.fft.ifftshift(kernel)):
        return True
    energy = kernel.square()
    spread, shifted = ((each * distance).sum() for each in (energy, torch.fft.fftshift(energy)))
    # A ring or a bent path lies near the edges too, and so may a few random weights.
    hollow = kernel.flatten()[distance.argmin()] < kernel.max() / 50
    return bool(spread > shifted * (20 if not hollow else 3 if peak_at_origin else 5))


def _is_even(kernel: Tensor) -> bool:
    """Whether it is symmetric about its first entry, which is the origin of an FFT."""
    return bool((kernel - kernel.flip(0, 1).roll((1, 1), (0, 1))).abs().max() < 1e-3 * kernel.max())


def _pedestal_share(planes: Tensor) -> Tensor:
    """The share of each kernel's weight in a flat floor from which a clear peak rises."""
    if min(planes.shape[1:]) < _SMALLEST_SIDE:
        return planes.new_zeros(1)
    values = planes.flatten(1)
    count = max(values.shape[1] // 12, 4)
    outer = values[:, _squared_distances(planes).flatten().topk(3 * count).indices]
    floor = median(outer)
    # Neighbours in this order are equally far from the centre, so they differ only by noise.
    scatter, height = median(outer.diff().abs()), values.amax(1) - floor
    chance = 3 * scatter / math.sqrt(count)
    # The tails of a real blur go on falling into the corners.
    fall = median(outer[:, count:]) - median(outer[:, :count])
    flat = fall.abs() <= 0.07 * torch.minimum(floor.abs(), height) + chance
    clear = (height > 10 * scatter + 0.1 * floor.abs()) & (floor.abs() > scatter + 3 * chance)
    weight = floor.abs() * values.shape[1]
    return flat * clear * weight / (weight + (values - floor[:, None]).sum(1).abs())
