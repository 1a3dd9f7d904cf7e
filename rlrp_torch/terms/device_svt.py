"""The SVT of a solve on a GPU, from products and Cholesky factors, which never wait for the host.

A large matrix is first projected on a subspace that follows its leading singular vectors. Between
blocks of iterations the host reads the rank, and widens the subspace or gives it up.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from rlrp_torch._support.tensors import tiny, widest_float
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.terms.newton_schulz import matmul_svt

# Launches and not arithmetic set the time at this width, so a narrower subspace is no quicker.
_LEAST_WIDTH = 128
# The share of its columns that the rank may fill. The others catch singular values that are rising.
_FULL = 0.8
# Roundings for each column. It keeps the Gram matrix of dependent columns positive definite.
_SHIFT = 8


@dataclass(frozen=True)
class Sketch:
    """Orthonormal columns (N, K, n, width) and the ranks (N, K) in them. A high rank has none."""

    vectors: Tensor | None = None
    ranks: Tensor | None = None

    def reviewed(self) -> "Sketch":
        """The same object, or one of a width that suits the highest rank. It reads the device."""
        if self.vectors is None or self.ranks is None:
            return self
        rank, (side, width) = int(self.ranks.max()), self.vectors.shape[-2:]
        if rank > _FULL * width:
            wanted = width * (4 if rank == width else 2)
        elif 4 * (wanted := max(2 * rank, _LEAST_WIDTH)) > width:
            return self
        if 2 * wanted > side:
            return Sketch()
        columns = _scattered(side, wanted, self.vectors).repeat(*self.ranks.shape, 1, 1)
        columns[..., :width] = self.vectors[..., :wanted]
        return Sketch(orthonormal(columns), self.ranks)


def device_svt(
    matrices: Tensor, threshold: Tensor, memory: Sketch | None, work: Workspace, *, unbiased: bool
) -> tuple[Tensor, Sketch]:
    """The SVT of (N, K, m, n) matrices, and the next call's memory."""
    if matrices.shape[-2] < matrices.shape[-1]:
        shrunk, memory = device_svt(matrices.mT, threshold, memory, work, unbiased=unbiased)
        return shrunk.mT, memory
    side = matrices.shape[-1]
    if memory is None and side > 2 * _LEAST_WIDTH:
        memory = Sketch(_scattered(side, max(side // 4, _LEAST_WIDTH), matrices))
    if memory is None or memory.vectors is None:
        return matmul_svt(matrices, threshold, unbiased=unbiased, smooth=False), memory or Sketch()
    basis = orthonormal(matrices @ memory.vectors)
    projected = basis.mT @ matrices
    shrunk = basis @ matmul_svt(projected, threshold, unbiased=unbiased, smooth=False)
    # Orthogonal iteration sorts the rows by itself, so that their lengths tend to singular values.
    lengths = torch.linalg.vector_norm(projected, dim=-1, keepdim=True)
    # Stirring by a rounding's worth keeps the columns from staying in a matrix's null space.
    width, limits = basis.shape[-1], torch.finfo(matrices.dtype)
    stirring = work.keep(("stirring", width), lambda: _scattered(side, width, matrices))
    amount = limits.eps * lengths.amax(-2, keepdim=True) + limits.tiny**0.5
    vectors = orthonormal(torch.addcmul(projected.mT, amount, stirring))
    return shrunk, Sketch(vectors, (lengths > threshold).sum((-2, -1)))


def orthonormal(columns: Tensor) -> Tensor:
    """A basis for (..., m, n) columns, by Cholesky's QR.

    A column of zeros gets a unit vector, as from Householder's QR. One that depends on the others
    comes out short.
    """
    wide = widest_float(columns)
    basis, rounds = columns[..., : columns.shape[-2]].to(wide, copy=True), 1
    basis.diagonal(dim1=-2, dim2=-1).add_(tiny(columns))
    if wide == columns.dtype:
        # A Gram matrix loses half the range and half the digits. A second round gets those back.
        basis, rounds = basis / basis.abs().amax(-2, keepdim=True), 2
    for _ in range(rounds):
        gram = basis.mT @ basis
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + _SHIFT * gram.shape[-1] * torch.finfo(wide).eps)
        factor = torch.linalg.cholesky_ex(gram, upper=True).L
        basis = torch.linalg.solve_triangular(factor, basis, upper=True, left=False)
    return basis.to(columns.dtype)


def _scattered(side: int, width: int, like: Tensor) -> Tensor:
    """Columns that look random. A formula needs no upload, and leaves the device's seed alone."""
    rows, columns = (torch.arange(n, dtype=like.dtype, device=like.device) for n in (side, width))
    angles = (rows[:, None] * 12.9898 + columns * 78.233 + 1).sin() * 43758.5
    return angles.sin() / side**0.5
