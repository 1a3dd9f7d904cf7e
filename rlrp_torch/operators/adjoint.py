"""A test of a user's own operator."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import tiny
from rlrp_torch.operators.base import Operator

_PROBES = 4


@torch.no_grad()
def check_adjoint(operator: Operator, image: Tensor, *, tol: float = 1e-4) -> float:
    """Raise ValueError unless ⟨A(x), y⟩ = ⟨x, A_adjoint(y)⟩, and return the relative mismatch.

    With a wrong adjoint the solvers converge to a wrong answer, or not at all. For complex values
    the products are Re Σ a · conj(b), so the adjoint for a real image keeps the real part.

    Args:
        operator: Anything with `A` and `A_adjoint`.
        image: Any image that it takes. The random probes have its shape, as a batch, its device,
            and its type if that is float64 or complex.
        tol: The largest mismatch to accept, relative to the usual size of such a product.

    Example:
        >>> rl.check_adjoint(rl.Downsample(2), torch.rand(16, 16)) < 1e-4
        True
    """
    like = image[(None,) * (4 - image.dim())].to(torch.promote_types(image.dtype, torch.float32))
    generator = torch.Generator().manual_seed(0)

    def drawn(like: Tensor) -> Tensor:
        dtype = torch.complex64 if like.is_complex() else torch.float32
        return torch.randn(like.shape, generator=generator, device="cpu", dtype=dtype).to(like)

    seen = operator.A(drawn(like))
    if (back := operator.A_adjoint(drawn(seen))).is_complex():  # So its images are complex too.
        like = like.to(back.dtype)
    misses, sizes = [], []
    for _ in range(_PROBES):
        x = drawn(like)
        seen = operator.A(x.clone())
        y = drawn(seen)
        back = operator.A_adjoint(y.clone())
        if back.shape != x.shape:
            raise ValueError(
                f"A takes images of shape {tuple(x.shape)}, but A_adjoint gives {tuple(back.shape)}"
            )
        misses.append((seen * y.conj()).sum().real - (x * back.conj()).sum().real)
        sizes.append(torch.maximum(seen.norm(), back.norm()))
    mismatch = float(torch.stack(misses).norm() / torch.stack(sizes).norm().clamp_min(tiny(like)))
    if not mismatch <= tol:
        raise ValueError(
            f"A_adjoint is not the adjoint of A: ⟨A(x), y⟩ and ⟨x, A_adjoint(y)⟩ differ by "
            f"{mismatch:.2g} of their size; check its scale, flips, conjugates and boundary"
        )
    return mismatch
