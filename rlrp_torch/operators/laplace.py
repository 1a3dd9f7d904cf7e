"""Exact solves with the Laplacian ∇ᵀ∇, by the FFT."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import full_precision
from rlrp_torch.operators.base import Boundary


class LaplaceSolver:
    """Solves (identity + laplacian · ∇ᵀ∇) u = rhs for images shaped like `like`.

    The coefficients are numbers or (N, 1, 1, 1) tensors. With `identity=0` this is the Poisson
    equation, and the solution has zero mean.

    Reflecting boundaries need the cosine transform, which torch lacks. Makhoul's reordering (even
    samples, then odd ones backwards) gets it from an FFT of the same size. Transform, division
    and inverse then collapse to four fixed factors that mix the real and imaginary parts of each
    frequency with those of its mirror image.
    """

    def __init__(
        self,
        like: Tensor,
        boundary: Boundary,
        *,
        identity: Tensor | float = 1.0,
        laplacian: Tensor | float = 1.0,
    ) -> None:
        height, width = self.size = like.shape[-2:]
        self.periodic = boundary == "periodic"
        rows = torch.arange(height, device=like.device)
        columns = torch.arange(width // 2 + 1, device=like.device)
        turn = torch.pi if self.periodic else torch.pi / 2
        down = (turn / height * rows.to(like.dtype))[:, None]
        across = turn / width * columns.to(like.dtype)

        def inverse(vertical: Tensor, horizontal: Tensor) -> Tensor:
            eigenvalue = identity + 4 * laplacian * (vertical**2 + horizontal**2)
            return torch.where(eigenvalue > 0, 1 / torch.where(eigenvalue > 0, eigenvalue, 1), 0)

        if self.periodic:
            self.own = _pair(*2 * [inverse(down.sin(), across.sin())])
            return
        low = _pair(inverse(down.sin(), across.sin()), inverse(down.sin(), across.cos()))
        high = _pair(inverse(down.cos(), across.cos()), inverse(down.cos(), across.sin()))
        self.own, self.mirrored = (low + high) / 2, (low - high) / 2
        self.column_phase = torch.polar(torch.ones_like(across), -across)
        self.phase = torch.polar(torch.ones_like(down), -down) * self.column_phase
        self.mirror = -rows % height
        self.mirror_phase = torch.polar(torch.ones_like(down), down) * self.column_phase
        self.order = [_even_then_odd(side, like.device) for side in self.size]
        self.restore = [order.argsort() for order in self.order]

    def __call__(self, rhs: Tensor) -> Tensor:
        with full_precision(rhs):
            if self.periodic:
                spectrum = torch.view_as_real(torch.fft.rfft2(rhs)).mul_(self.own)
                return torch.fft.irfft2(torch.view_as_complex(spectrum), s=self.size)
            spectrum = torch.fft.rfft2(_reorder(rhs, self.order))
            mirror = spectrum.index_select(-2, self.mirror).mul_(self.mirror_phase)
            mixed = torch.view_as_real(spectrum * self.phase) * self.own
            mixed.addcmul_(torch.view_as_real(mirror), self.mirrored)
            spectrum = torch.view_as_complex(mixed) * self.phase.conj()
            return _reorder(torch.fft.irfft2(spectrum, s=self.size), self.restore)


def _pair(real: Tensor, imaginary: Tensor) -> Tensor:
    return torch.stack([real, imaginary], -1)


def _even_then_odd(side: int, device: torch.device) -> Tensor:
    index = torch.arange(side, device=device)
    return torch.cat([index[::2], index[1::2].flip(0)])


def _reorder(images: Tensor, order: list[Tensor]) -> Tensor:
    return images.index_select(-2, order[0]).gather(-1, order[1].expand_as(images))
