"""Exact solves with the Laplacian ∇ᵀ∇, by the FFT."""

from torch import Tensor

from rlrp_torch.operators.base import Boundary
from rlrp_torch.operators.fourier import FourierFilter, laplacian_gain


class LaplaceSolver(FourierFilter):
    """Solves (identity + laplacian · ∇ᵀ∇) u = rhs for images shaped like `like`.

    The coefficients are numbers or (N, 1, 1, 1) tensors. With `identity=0` this is the Poisson
    equation, and the solution has zero mean.
    """

    def __init__(
        self,
        like: Tensor,
        boundary: Boundary,
        *,
        identity: Tensor | float = 1.0,
        laplacian: Tensor | float = 1.0,
    ) -> None:
        eigenvalues = identity + laplacian * laplacian_gain(like, boundary)
        # Only the constant's eigenvalue can be zero.
        constant = eigenvalues[..., :1, :1]
        constant.masked_fill_(constant == 0, float("inf"))
        super().__init__(like, boundary, [eigenvalues.reciprocal()])

    def __call__(self, rhs: Tensor, *, out: Tensor | None = None) -> Tensor:  # type: ignore[override]
        return super().__call__(rhs, out=out)
