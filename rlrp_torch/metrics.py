"""Quality measures. Each takes two images or batches, and returns one value an image, shape (N,).

An image is a file, or whatever `decompose` takes. The pages of a file are a batch. Pixels that are
missing from either image do not count, and nor do those where `known`, (H, W) or with its
channels first, is false.
"""

import math
import os
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from rlrp_torch._support.checks import check_weight
from rlrp_torch._support.tensors import may_look, widest_float
from rlrp_torch.arrays import as_planes, type_white, white_beside
from rlrp_torch.files.reading import Reading
from rlrp_torch.solvers.inputs import as_float

SSIM_WINDOW = 11
_SSIM_SIGMA, _K1, _K2 = 1.5, 0.01, 0.03  # As Wang, Bovik, Sheikh and Simoncelli chose them.
# Noise and ringing overshoot a white of 1, and a small share of outliers may lie anywhere.
_OVERSHOOT, _OUTLIERS = 8, 0.01


class _Pair(NamedTuple):
    """Two (N, C, H, W) batches in one unit, both zero where they are not `known`."""

    clean: Tensor
    estimate: Tensor
    known: Tensor | None
    white: float | None  # The stored value of `clean` that has become 1, if any has.

    def mean(self, values: Tensor, dims: tuple[int, ...] = (1, 2, 3)) -> Tensor:
        if self.known is None:
            return values.mean(dims, keepdim=True)
        total = values.where(self.known, 0).sum(dims, keepdim=True)
        return total / self.known.sum(dims, keepdim=True)

    def power(self, values: Tensor) -> Tensor:
        return self.mean(values.square()).flatten()

    def peak(self, given: float | None) -> float | Tensor:
        """The range of the images as they are held here."""
        if given is not None:
            check_weight("peak", given)
            return given / self.white if self.white and given > 1 else given
        if self.white is not None:
            return 1.0
        bright = self.clean.abs() > _OVERSHOOT
        unknown = bright.sum() > _OUTLIERS * (self.clean != 0).sum()
        unknown = unknown | (bright & (self.estimate.abs() > _OVERSHOOT)).any()
        if may_look(unknown) and unknown:
            raise ValueError(
                f"the image holds floats above {_OVERSHOOT}, so its white is hardly 1; "
                "pass its range as peak, such as peak=255"
            )
        # To raise an error on another device, each call would have to wait for it.
        return torch.where(unknown, torch.nan, 1).to(self.clean.dtype)


def snr(
    clean: Any, estimate: Any, *, known: Tensor | None = None, channel_axis: int | None = None
) -> Tensor:
    """20 log10(‖clean‖ / ‖estimate − clean‖) in dB; infinite for a perfect estimate.

    Example:
        >>> round(rl.snr(torch.full((16, 16), 0.5), torch.full((16, 16), 0.55)).item())
        20
    """
    pair = _pair(clean, estimate, known, channel_axis)
    signal, error = pair.power(pair.clean), pair.power(pair.estimate - pair.clean)
    return torch.where(error == 0, torch.inf, 10 * (signal.log10() - error.log10()))


def psnr(
    clean: Any,
    estimate: Any,
    *,
    peak: float | None = None,
    known: Tensor | None = None,
    channel_axis: int | None = None,
) -> Tensor:
    """10 log10(peak² / mean squared error) in dB.

    `peak` is by default the white of an integer type or of a file, and 1 for an array of floats.
    For those that have a white, a peak above 1 is a stored value, and any other a share of white.
    Floats far above 1 need a `peak`: without it they are an error on the CPU, and elsewhere NaN.

    Example:
        >>> round(rl.psnr(torch.ones(16, 16), torch.full((16, 16), 0.9)).item())
        20
    """
    pair = _pair(clean, estimate, known, channel_axis)
    return -10 * pair.power((pair.estimate - pair.clean) / pair.peak(peak)).log10()


def part_psnr(
    true_part: Any,
    part: Any,
    *,
    peak: float | None = None,
    known: Tensor | None = None,
    channel_axis: int | None = None,
) -> Tensor:
    """PSNR of a cartoon or a texture, ignoring the constant that either part may hold."""
    pair = _pair(true_part, part, known, channel_axis)
    error = pair.estimate - pair.clean
    return -10 * pair.power((error - pair.mean(error, (2, 3))) / pair.peak(peak)).log10()


def ssim(
    clean: Any,
    estimate: Any,
    *,
    peak: float | None = None,
    known: Tensor | None = None,
    channel_axis: int | None = None,
) -> Tensor:
    """Structural similarity under an 11 × 11 Gaussian window of σ = 1.5, averaged over channels.

    Only windows that lie inside the image count, as in scikit-image's `structural_similarity`
    with `gaussian_weights=True` and `use_sample_covariance=False`. `peak` is as for `psnr`.

    Example:
        >>> image = torch.rand(16, 16)
        >>> round(rl.ssim(image, image).item(), 3)
        1.0
    """
    pair = _pair(clean, estimate, known, channel_axis)
    height, width = pair.clean.shape[-2:]
    if min(height, width) < SSIM_WINDOW:
        raise ValueError(f"SSIM needs at least {SSIM_WINDOW} pixels a side, got {height} × {width}")
    unit = pair.peak(peak)
    # A variance is a small difference of large squares, so the offset goes first.
    x, y = (images.to(widest_float(images)) for images in pair[:2])
    offset = pair.mean(x, (2, 3)).nan_to_num()
    x, y = (x - offset) / unit, (y - offset) / unit
    inside = None if pair.known is None else pair.known.to(x.dtype)
    weight = 1 if inside is None else _windowed(inside).clamp_min(1e-12)

    def local(values: Tensor) -> Tensor:
        return _windowed(values) if inside is None else _windowed(values * inside) / weight

    mean_x, mean_y = local(x), local(y)
    variances = local(x.square() + y.square()) - mean_x.square() - mean_y.square()
    structure = (2 * (local(x * y) - mean_x * mean_y) + _K2**2) / (variances + _K2**2)
    mean_x, mean_y = mean_x + offset / unit, mean_y + offset / unit
    luminance = (2 * mean_x * mean_y + _K1**2) / (mean_x.square() + mean_y.square() + _K1**2)
    if pair.known is not None:
        pair = pair._replace(known=F.pad(pair.known, 4 * [-(SSIM_WINDOW // 2)]))
    return pair.mean(luminance * structure).flatten().to(pair.clean.dtype)


def _windowed(images: Tensor) -> Tensor:
    """Gaussian means, by sums: a convolution may round to TF32, or need much memory in float64."""
    reach = range(-(SSIM_WINDOW // 2), SSIM_WINDOW // 2 + 1)
    taps = [math.exp(-0.5 * (shift / _SSIM_SIGMA) ** 2) for shift in reach]
    for dim in (-2, -1):
        first, *others = images.unfold(dim, SSIM_WINDOW, 1).unbind(-1)
        images = first * (taps[0] / sum(taps))
        for shifted, tap in zip(others, taps[1:], strict=True):
            images = images.add(shifted, alpha=tap / sum(taps))
    return images


def _pair(clean: Any, estimate: Any, known: Tensor | None, channel_axis: int | None) -> _Pair:
    read = [_read(image, channel_axis) for image in (clean, estimate)]
    images, whites = [each[0] for each in read], [each[2] for each in read]
    shapes = [(1,) * (4 - each.dim()) + tuple(each.shape) for each in images]
    if shapes[0] != shapes[1] or not all(2 <= each.dim() <= 4 for each in images):
        raise ValueError(
            "expected two images of one shape, (H, W), (C, H, W) or (N, C, H, W); "
            f"got {tuple(images[0].shape)} and {tuple(images[1].shape)}"
        )
    # Floats beside integers, or beside a scaled file, may be in the units of either.
    for own, other in ((0, 1), (1, 0)):
        if whites[own] is None and (white := whites[other]) is not None:
            whites[own] = white = white_beside(images[own], images[other] * white, white)
            images[own] = images[own] / white
    dtype = torch.float64 if torch.float64 in (each.dtype for each in images) else torch.float32
    images = [each.reshape(shapes[0]).to(dtype) for each in images]
    if given := [mask for mask in (read[0][1], read[1][1], known) if mask is not None]:
        masks = (torch.as_tensor(mask, device=images[0].device).bool() for mask in given)
        known = reduce(torch.logical_and, masks).expand(shapes[0])
        images = [each.where(known, 0) for each in images]
    return _Pair(images[0], images[1], known, max(filter(None, whites), default=None))


def _read(image: Any, channel_axis: int | None) -> tuple[Tensor, Tensor | None, float | None]:
    """An image as floats, where it is known, and the stored value that has become 1."""
    if isinstance(image, str | os.PathLike):
        pages = list(Reading().clean(image)[0])
        if len({page.pixels.shape for page in pages}) > 1:
            raise ValueError(f"{image} has pages of several sizes; score them one by one")
        pixels = torch.stack([page.pixels for page in pages])
        known = torch.ones_like(pixels, dtype=torch.bool)
        for index, page in enumerate(pages):
            known[index] = True if page.known is None else page.known
        return pixels, None if known.all() else known, pages[0].written_white
    image = torch.tensor(image) if isinstance(image, list | tuple) else image
    planes, mask = as_planes(image, channel_axis)
    return as_float(planes), mask, type_white(planes)
