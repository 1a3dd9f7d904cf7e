"""Exact solves with the Laplacian ∇ᵀ∇."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rlrp_torch._support.tensors import is_volume, may_look
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.operators.base import Boundary
from rlrp_torch.operators.differences import Spacing
from rlrp_torch.operators.fourier import (
    FourierFilter,
    by_matrices,
    laplacian_gain,
    strips_of,
)

# As a share of the shorter side. Beyond it, a rim costs more than the columns' FFT.
_WIDEST_RIM = 0.25


class LaplaceSolver(FourierFilter):
    """Solves (identity + laplacian · ∇ᵀ∇) u = rhs for images shaped like `like`.

    The coefficients are numbers or (N, 1, 1, 1) tensors. With `identity=0` this is the Poisson
    equation, and the solution has zero mean.
    """

    def __init__(
        self,
        like: Tensor,
        boundary: Boundary,
        spacing: Spacing = None,
        *,
        identity: Tensor | float = 1.0,
        laplacian: Tensor | float = 1.0,
    ) -> None:
        eigenvalues = identity + laplacian * laplacian_gain(like, boundary, spacing)
        # Only the constant's eigenvalue can be zero.
        constant = eigenvalues[..., :1, :1]
        constant.masked_fill_(constant == 0, float("inf"))
        super().__init__(like, boundary, [eigenvalues.reciprocal()])

    def __call__(self, rhs: Tensor, *, out: Tensor | None = None) -> Tensor:  # type: ignore[override]
        return super().__call__(rhs, out=out)


def quickest_solver(
    like: Tensor,
    boundary: Boundary,
    identity: Tensor,
    laplacian: Tensor,
    work: Workspace,
    spacing: Spacing = None,
) -> Callable[..., Tensor]:
    """A `LaplaceSolver`, or for a solve on a CPU the same map in half the time."""
    plain = spacing is None and not is_volume(like)
    if plain and work.reuse and may_look(like) and not by_matrices(like, boundary):
        slowest = float(_pole(identity / laplacian).max())
        if 0 < slowest < 1:
            reach = math.ceil(math.log(torch.finfo(like.dtype).eps, slowest))
            if reach <= _WIDEST_RIM * min(like.shape[-2:]):
                return _RecursiveSolver(like, boundary, identity, laplacian, reach)
    return LaplaceSolver(like, boundary, spacing, identity=identity, laplacian=laplacian)


class _RecursiveSolver:
    """Takes plain FFTs of the rows alone, and so reorders and transposes nothing.

    Each frequency across leaves a tridiagonal system down its column, whose inverse is the
    recursion xᵢ += ρxᵢ₋₁ and then the same upwards. What lies further away than `reach` is lost in
    rounding, so a rim of that many rows stands for the boundary.

    The FFT wraps each row around. Where it should be reflected, the difference beyond the left edge
    is solved for as a narrow image of its own, the seam. The right edge needs its negative mirror.
    """

    def __init__(
        self, like: Tensor, boundary: Boundary, identity: Tensor, laplacian: Tensor, reach: int
    ) -> None:
        height, width = like.shape[-2:]
        self.periodic, self.reach = boundary == "periodic", reach
        self.strips = strips_of(like, height)
        self.lengths = [width] if self.periodic else [width, 1 << (3 * reach - 1).bit_length()]
        poles, self.gains = [], []
        for length in self.lengths:
            turns = torch.fft.rfftfreq(length, dtype=like.dtype, device=like.device)
            across = 4 * (torch.pi * turns).sin().square().repeat_interleave(2)
            poles.append(_pole(identity / laplacian + across))
            self.gains.append(poles[-1] / (laplacian * length))
        widths = [pole.shape[-1] for pole in poles]
        padded = like.new_empty(*like.shape[:-2], height + 2 * reach, sum(widths))
        self.above, body, self.below = padded.split([reach, height, reach], -2)
        self.first, self.last = body[..., :reach, :], body[..., -reach:, :]
        self.spectra = body.split(widths, -1)
        self.steps = _recursions(padded, torch.cat(poles, -1), reach)

    def __call__(self, rhs: Tensor, *, out: Tensor) -> Tensor:
        reach = self.reach
        for strip in self.strips:
            self._transform(0, rhs, strip)
        if not self.periodic:
            self._transform(1, rhs[..., :reach].flip(-1).sub_(rhs[..., -reach:]), slice(None))
        self.above.copy_(self.last if self.periodic else self.first.flip(-2))
        self.below.copy_(self.first if self.periodic else self.last.flip(-2))
        for target, factor, source in self.steps:
            target.addcmul_(factor, source)
        if len(self.strips) == 1:
            out = self._invert(0, slice(None))
        else:
            for strip in self.strips:
                out[..., strip, :] = self._invert(0, strip)
        if not self.periodic:
            seam = self._invert(1, slice(None))[..., reach : 2 * reach]
            out[..., :reach].add_(seam)
            out[..., -reach:].sub_(seam.flip(-1))
        return out

    def _transform(self, which: int, image: Tensor, strip: slice) -> None:
        spectrum = torch.view_as_real(torch.fft.rfft(image[..., strip, :], self.lengths[which]))
        torch.mul(spectrum.flatten(-2), self.gains[which], out=self.spectra[which][..., strip, :])

    def _invert(self, which: int, strip: slice) -> Tensor:
        spectrum = torch.view_as_complex(self.spectra[which][..., strip, :].unflatten(-1, (-1, 2)))
        return torch.fft.irfft(spectrum, self.lengths[which], norm="forward")


def _pole(shift: Tensor) -> Tensor:
    """The ρ below 1 for which 2 + shift - z - 1/z is (1 - ρz)(1 - ρ/z) / ρ."""
    return 2 / (2 + shift + (shift * (shift + 4)).sqrt())


def _recursions(rows: Tensor, pole: Tensor, reach: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Both recursions as the steps of Brent and Kung's scan: a target, a factor and a source.

    Sums over 2, 4, ... rows gather in every second, fourth, ... row, and are then handed on to the
    rows between. One recursion's steps together make two passes over memory.
    """
    length, lags = rows.shape[-2], [1 << level for level in range((reach - 1).bit_length())]
    negligible = torch.finfo(pole.dtype).eps ** 2  # Denormal products would be slow.
    factors = {lag: torch.threshold(pole**lag, negligible, 0) for lag in lags}
    downwards, upwards = [], []
    for lag, first in [(lag, lag - 1) for lag in lags] + [(lag, 2 * lag - 1) for lag in lags[::-1]]:
        sources = range(first, length - lag, 2 * lag)
        span, mirrored = sources[-1] - first + 1, length - 1 - sources[-1]
        starts = first + lag, first, mirrored - lag, mirrored
        every = [rows[..., start : start + span : 2 * lag, :] for start in starts]
        downwards.append((every[0], factors[lag], every[1]))
        upwards.append((every[2], factors[lag], every[3]))
    return downwards + upwards
