"""Convolution with a known kernel."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rlrp_torch._support.checks import check_choice
from rlrp_torch._support.tensors import (
    axes_of,
    full_precision,
    has_values,
    is_tracked,
    is_volume,
    on_cpu,
    select_images,
)
from rlrp_torch._support.warning import called_by_user
from rlrp_torch.operators.base import BuiltIn, fit_planes
from rlrp_torch.operators.mistakes import check_kernel

BLUR_BOUNDARIES = ("reflect", "periodic", "free")
_ALL_ZEROS = "kernel is all zeros, so nothing of the image is observed"

# Up to this many taps, adding shifted copies is quicker than FFTs. A GPU pays for each launch.
_DIRECT_TAPS, _DIRECT_TAPS_OFF_CPU = 49, 6


class Blur(BuiltIn):
    """True convolution with `kernel`, centred at floor(size / 2). The output keeps its size.

    `kernel` is (h, w), (C, h, w) or (N, 1 or C, h, w), and is used as given, not normalised. Pass
    an `nn.Parameter` to learn it. "reflect" mirrors the image about its outer edge (b a | a b),
    and "periodic" wraps it. "free" tells a method that the light from beyond the frame is unknown,
    as it is in a photograph; `A`, which is given no more than the frame, then mirrors.
    "auto" is "reflect", but becomes "free" for an image that was blurred with zeros around it.
    A kernel in FFT layout, or on a constant background, is refused.

    For volumes, `kernel` is (h, w) within each slice, (d, h, w), (C, d, h, w) or
    (N, 1 or C, d, h, w).

    Example:
        >>> rl.Blur(torch.tensor([[0.25, 0.5, 0.25]])).A(torch.tensor([[0.0, 4, 0, 0]]))
        tensor([[1., 2., 1., 0.]])
    """

    kernel: Tensor
    # Only a kernel for volumes may have a plane of zeros. Found once, to spare a GPU's waiting.
    has_empty_plane = False

    def __init__(self, kernel: Any, *, boundary: str = "auto") -> None:
        super().__init__()
        check_choice("boundary", boundary, ("auto", *BLUR_BOUNDARIES))
        self.boundary = boundary
        if isinstance(kernel, str):
            raise TypeError(f"kernel must hold numbers: pass rl.blur_kernel({kernel!r})")
        kernel = torch.as_tensor(kernel)
        if not 2 <= kernel.dim() <= 5 or kernel.numel() == 0:
            raise ValueError(f"kernel must have 2 to 5 dimensions, not shape {tuple(kernel.shape)}")
        if kernel.is_complex():
            raise TypeError(
                "kernel must be real; write a complex filter as an operator of your own"
            )
        if not kernel.is_floating_point():
            kernel = kernel.float()
        if has_values(kernel) and not kernel.isfinite().all():
            raise ValueError("kernel has entries that are NaN or infinite")
        if has_values(kernel) and not kernel.flatten(-2).any(-1).all():
            if kernel.dim() == 2 or not kernel.flatten(-3).any(-1).all():
                raise ValueError(_ALL_ZEROS)
            self.has_empty_plane = True
        # A kernel that is being learned may pass through any shape.
        if has_values(kernel) and called_by_user() and not kernel.requires_grad:
            check_kernel(kernel)
        if isinstance(kernel, nn.Parameter):
            self.kernel = kernel
        else:
            self.register_buffer("kernel", kernel)

    def A(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self.A(x.real), self.A(x.imag))
        kernel = self.kernel_for(x)
        for dim in axes_of(x):
            x = self._extend(x, kernel.shape[dim], dim)
        return self._correlate(x, kernel.flip(axes_of(x)), adjoint=False)

    def A_adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self.A_adjoint(y.real), self.A_adjoint(y.imag))
        kernel = self.kernel_for(y)
        padded = pad(y, [kernel.shape[dim] - 1 for dim in reversed(axes_of(y)) for _ in range(2)])
        x = self._correlate(padded, kernel, adjoint=True)
        for dim in axes_of(y):
            x = self._fold(x, kernel.shape[dim], dim)
        return x

    def select(self, index: Tensor) -> "Blur":
        if self.kernel.dim() < 4:
            return self
        return Blur(select_images(self.kernel.to(index.device), index), boundary=self.boundary)

    def kernel_for(self, images: Tensor) -> Tensor:
        """The kernel in the images' type and on their device, checked against their shape."""
        if not images.is_floating_point():
            raise TypeError(f"a blur needs a floating-point image, not {images.dtype}")
        kernel, first = fit_planes(self.kernel, images, "kernel"), axes_of(images)[0]
        if is_volume(images):
            kernel = kernel[(None,) * (5 - kernel.dim())]
        elif self.has_empty_plane:
            raise ValueError(_ALL_ZEROS)
        size, image_size = tuple(kernel.shape[first:]), tuple(images.shape[first:])
        if any(taps > side for taps, side in zip(size, image_size, strict=False)):
            raise ValueError(f"kernel of size {size} is larger than the image, {image_size}")
        return kernel.to(images)

    def _extend(self, x: Tensor, taps: int, dim: int) -> Tensor:
        """Add the pixels beyond both edges that the kernel reaches."""
        if taps == 1:
            return x
        before, after, side = (taps - 1) // 2, taps // 2, x.shape[dim]
        if self.boundary == "periodic":
            head, tail = x.narrow(dim, side - before, before), x.narrow(dim, 0, after)
        else:
            head = x.narrow(dim, 0, before).flip(dim)
            tail = x.narrow(dim, side - after, after).flip(dim)
        return torch.cat([head, x, tail], dim)

    def _fold(self, x: Tensor, taps: int, dim: int) -> Tensor:
        """The adjoint of `_extend`: add each outer pixel to the one that it copies."""
        if taps == 1:
            return x
        before, after, side = (taps - 1) // 2, taps // 2, x.shape[dim] - taps + 1
        head, body, tail = x.split([before, side, after], dim)
        body = body.clone(memory_format=torch.contiguous_format)
        if self.boundary == "periodic":
            body.narrow(dim, side - before, before).add_(head)
            body.narrow(dim, 0, after).add_(tail)
        else:
            body.narrow(dim, 0, before).add_(head.flip(dim))
            body.narrow(dim, side - after, after).add_(tail.flip(dim))
        return body

    def _correlate(self, x: Tensor, kernel: Tensor, *, adjoint: bool) -> Tensor:
        """Correlation where the kernel fits inside `x`.

        Not conv2d, which rounds to TF32 on CUDA by default: the adjoint would then be no adjoint.
        """
        axes = axes_of(x)
        taps = [kernel.shape[dim] for dim in axes]
        sides = [x.shape[dim] - kernel.shape[dim] + 1 for dim in axes]

        def window(images: Tensor, corner: Sequence[int], size: Sequence[int]) -> Tensor:
            spans = (slice(i, i + n) for i, n in zip(corner, size, strict=True))
            index: tuple[Any, ...] = (..., *spans)
            return images[index]

        most = _DIRECT_TAPS if on_cpu(x) else _DIRECT_TAPS_OFF_CPU
        # The backward pass of many shifted copies is slow, so training takes the FFT.
        if math.prod(taps) <= most and not is_tracked(x, kernel):
            first, *others = (
                (window(x, corner, sides), window(kernel, corner, [1] * len(axes)))
                for corner in product(*map(range, taps))
            )
            total = torch.mul(*first)
            for shifted, tap in others:
                total.addcmul_(shifted, tap)
            return total
        size = [_fast_length(x.shape[dim]) for dim in axes]
        dtype = torch.promote_types(x.dtype, torch.float32)
        with full_precision(x):
            response = self._spectrum(kernel.to(dtype), size, adjoint)
            full = torch.fft.irfftn(torch.fft.rfftn(x.to(dtype), size, axes) * response, size, axes)
        return window(full, [0] * len(axes), sides).to(x.dtype).contiguous()

    def _spectrum(self, kernel: Tensor, size: list[int], adjoint: bool) -> Tensor:
        return torch.fft.rfftn(kernel, size, axes_of(kernel)).conj()


def _fast_length(side: int) -> int:
    """The next length that is a small number times a power of two."""
    step = 1 << max(side.bit_length() - 4, 0)
    return -(-side // step) * step
