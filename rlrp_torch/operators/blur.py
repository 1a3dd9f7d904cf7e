"""Convolution with a known kernel."""

from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rlrp_torch._support.checks import check_choice
from rlrp_torch._support.tensors import (
    full_precision,
    has_values,
    is_tracked,
    on_cpu,
    select_images,
)
from rlrp_torch._support.warning import called_by_user
from rlrp_torch.operators.base import BuiltIn, fit_planes
from rlrp_torch.operators.mistakes import check_kernel

BLUR_BOUNDARIES = ("reflect", "periodic", "free")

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

    Example:
        >>> rl.Blur(torch.tensor([[0.25, 0.5, 0.25]])).A(torch.tensor([[0.0, 4, 0, 0]]))
        tensor([[1., 2., 1., 0.]])
    """

    kernel: Tensor

    def __init__(self, kernel: Any, *, boundary: str = "auto") -> None:
        super().__init__()
        check_choice("boundary", boundary, ("auto", *BLUR_BOUNDARIES))
        self.boundary = boundary
        if isinstance(kernel, str):
            raise TypeError(f"kernel must hold numbers: pass rl.blur_kernel({kernel!r})")
        kernel = torch.as_tensor(kernel)
        if not 2 <= kernel.dim() <= 4 or kernel.numel() == 0:
            raise ValueError(f"kernel must have 2 to 4 dimensions, not shape {tuple(kernel.shape)}")
        if not kernel.is_floating_point():
            kernel = kernel.float()
        if has_values(kernel) and not kernel.isfinite().all():
            raise ValueError("kernel has entries that are NaN or infinite")
        if has_values(kernel) and not kernel.flatten(-2).any(-1).all():
            raise ValueError("kernel is all zeros, so nothing of the image is observed")
        # A kernel that is being learned may pass through any shape.
        if has_values(kernel) and called_by_user() and not kernel.requires_grad:
            check_kernel(kernel)
        if isinstance(kernel, nn.Parameter):
            self.kernel = kernel
        else:
            self.register_buffer("kernel", kernel)

    def A(self, x: Tensor) -> Tensor:
        kernel = self.kernel_for(x)
        for dim in (-2, -1):
            x = self._extend(x, kernel.shape[dim], dim)
        return self._correlate(x, kernel.flip(-2, -1), adjoint=False)

    def A_adjoint(self, y: Tensor) -> Tensor:
        kernel = self.kernel_for(y)
        height, width = kernel.shape[-2:]
        padded = pad(y, (width - 1, width - 1, height - 1, height - 1))
        x = self._correlate(padded, kernel, adjoint=True)
        for dim in (-2, -1):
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
        size, image_size = tuple(self.kernel.shape[-2:]), tuple(images.shape[-2:])
        if size[0] > image_size[0] or size[1] > image_size[1]:
            raise ValueError(f"kernel of size {size} is larger than the image, {image_size}")
        return fit_planes(self.kernel, images, "kernel").to(images)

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
        taps_down, taps_across = kernel.shape[-2:]
        height, width = x.shape[-2] - taps_down + 1, x.shape[-1] - taps_across + 1
        most = _DIRECT_TAPS if on_cpu(x) else _DIRECT_TAPS_OFF_CPU
        # The backward pass of many shifted copies is slow, so training takes the FFT.
        if taps_down * taps_across <= most and not is_tracked(x, kernel):
            first, *others = (
                (x[..., i : i + height, j : j + width], kernel[..., i, j, None, None])
                for i, j in product(range(taps_down), range(taps_across))
            )
            total = torch.mul(*first)
            for shifted, tap in others:
                total.addcmul_(shifted, tap)
            return total
        size = [_fast_length(side) for side in x.shape[-2:]]
        dtype = torch.promote_types(x.dtype, torch.float32)
        with full_precision(x):
            response = self._spectrum(kernel.to(dtype), size, adjoint)
            full = torch.fft.irfft2(torch.fft.rfft2(x.to(dtype), s=size) * response, s=size)
        return full[..., :height, :width].to(x.dtype).contiguous()

    def _spectrum(self, kernel: Tensor, size: list[int], adjoint: bool) -> Tensor:
        return torch.fft.rfft2(kernel, s=size).conj()


def _fast_length(side: int) -> int:
    """The next length that is a small number times a power of two."""
    step = 1 << max(side.bit_length() - 4, 0)
    return -(-side // step) * step
