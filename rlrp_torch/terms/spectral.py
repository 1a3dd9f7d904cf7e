"""Singular value thresholding (SVT), exactly, with a gradient that is finite everywhere.

For a tall X with singular values s and right vectors V, the SVT is X · V diag(h) Vᵀ, with gains
h = max(1 - t / s, 0). The matrix V diag(h) Vᵀ is a function of the Gram matrix XᵀX, and is
differentiated as one, so nothing ever divides by the distance between two singular values that
lie on the same side of t.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from rlrp_torch._support.tensors import (
    full_precision,
    is_tracked,
    never_compiled,
    tiny,
    widest_float,
)

Route = Literal["svd", "gram", "quick gram"]


class Spectrum(NamedTuple):
    """Singular values (..., k) in falling order, and right singular vectors (..., n, k)."""

    values: Tensor
    vectors: Tensor


def factorise(routine: Callable[..., Any], matrices: Tensor, **options: Any) -> list[Tensor]:
    """Run a `torch.linalg` routine, and again on the CPU in float64 if the device cannot."""
    try:
        found = routine(matrices, **options)
    except (torch.linalg.LinAlgError, NotImplementedError):
        # Apple GPUs lack some routines, and LAPACK or cuSOLVER now and then fail to converge.
        found = routine(matrices.cpu().double(), **options)
    factors = [found] if isinstance(found, Tensor) else found
    return [factor.to(matrices.dtype).to(matrices.device) for factor in factors]


def gram_spectrum(gram: Tensor) -> Spectrum:
    """The spectrum of X, from XᵀX."""
    try:
        squares, vectors = (factor.flip(-1) for factor in factorise(torch.linalg.eigh, gram))
    except torch.linalg.LinAlgError:
        vectors, squares, _ = factorise(torch.linalg.svd, gram)
    return Spectrum(squares.clamp_min(0).sqrt(), vectors)


def spectrum_of(tall: Tensor, route: Route) -> Spectrum:
    """The spectrum of matrices with at least as many rows as columns."""
    with torch.no_grad():
        if route == "svd":
            try:
                _, values, right = factorise(torch.linalg.svd, tall, full_matrices=False)
                return Spectrum(values, right.mT)
            except torch.linalg.LinAlgError:
                pass
        exact = tall if route == "quick gram" else tall.to(widest_float(tall))
        return gram_spectrum(exact.mT @ exact)


def safe_route(like: Tensor) -> Route:
    """The quickest route that is as accurate as the SVD, whatever the matrix.

    A Gram matrix loses half its digits, which float64 can spare for a float32 input.
    """
    return "svd" if like.dtype == widest_float(like) else "gram"


def gains(values: Tensor, threshold: Tensor, *, unbiased: bool) -> Tensor:
    """The share of each singular value that is kept."""
    ratio = threshold / torch.maximum(values, threshold.clamp_min(tiny(values)))
    return 1 - (ratio.square() if unbiased else ratio)


class _SpectralFilter(torch.autograd.Function):
    """V diag(h) Vᵀ as a function of the Gram matrix, by the Daleckii-Krein formula."""

    @staticmethod
    def forward(
        gram: Tensor | None, threshold: Tensor, values: Tensor, vectors: Tensor, unbiased: bool
    ) -> Tensor:
        kept = gains(values, threshold, unbiased=unbiased).to(vectors.dtype)
        return (vectors * kept.unsqueeze(-2)) @ vectors.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:4])
        ctx.unbiased = inputs[4]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        wide = widest_float(incoming)
        threshold, values, vectors = (saved.to(wide) for saved in ctx.saved_tensors)
        with full_precision(incoming):
            rotated = vectors.mT @ incoming.to(wide) @ vectors
            above = values > threshold
            kept = gains(values, threshold, unbiased=ctx.unbiased)
            divisor = torch.where(above, values, 1)
            ratio = threshold / divisor
            left, right = values[..., :, None], values[..., None, :]

            # Divided differences (hᵢ - hⱼ) / (sᵢ² - sⱼ²), in closed form where both are kept.
            if ctx.unbiased:
                both_kept = (ratio[..., :, None] / right).square()
            else:
                both_kept = ratio[..., :, None] / (right * (left + right))
            one_kept = (kept[..., :, None] - kept[..., None, :]) / ((left - right) * (left + right))
            count = above[..., :, None].int() + above[..., None, :].int()
            differences = torch.where(count == 2, both_kept, torch.where(count == 1, one_kept, 0))
            for_gram = vectors @ (differences * rotated) @ vectors.mT

            rate = torch.where(above, -(2 * ratio if ctx.unbiased else 1) / divisor, 0)
            for_threshold = (rate * rotated.diagonal(dim1=-2, dim2=-1)).sum(-1, keepdim=True)
        return for_gram if ctx.needs_input_grad[0] else None, for_threshold, None, None, None


def spectral_filter(
    spectrum: Spectrum, threshold: Tensor, *, unbiased: bool, gram: Tensor | None = None
) -> Tensor:
    """V diag(h) Vᵀ. `threshold` is (..., 1, 1), and gradients flow to it and to `gram`."""
    threshold = threshold[..., 0].to(spectrum.values.dtype)
    return _SpectralFilter.apply(gram, threshold, *spectrum, unbiased)


@never_compiled
def svt(
    matrices: Tensor,
    threshold: Tensor | float,
    *,
    unbiased: bool = False,
    route: Route | None = None,
) -> Tensor:
    """Shrink the singular values of (..., m, n) matrices: s becomes max(s - t, 0).

    `threshold` is a number or (..., 1, 1). With `unbiased` it becomes max(s - t² / s, 0), the
    garrote, which drops the same values but leaves the large ones almost whole.
    """
    if not isinstance(threshold, Tensor):
        threshold = matrices.new_full((), threshold)
    threshold = threshold.expand(*matrices.shape[:-2], 1, 1)
    wide = matrices.shape[-2] < matrices.shape[-1]
    tall = matrices.mT if wide else matrices
    with full_precision(matrices):
        gram = None
        if is_tracked(tall):
            exact = tall.to(widest_float(tall))
            gram = exact.mT @ exact
        spectrum = spectrum_of(tall, route or safe_route(tall))
        keep = spectral_filter(spectrum, threshold, unbiased=unbiased, gram=gram).to(tall.dtype)
        return keep @ matrices if wide else matrices @ keep


def singular_values(matrices: Tensor) -> Tensor:
    return factorise(torch.linalg.svdvals, matrices)[0]
