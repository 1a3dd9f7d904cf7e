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
    first_order_only,
    full_precision,
    is_tracked,
    may_look,
    never_compiled,
    on_cpu,
    tiny,
    widest_float,
)
from rlrp_torch._support.threads import kept_workers, worker_count
from rlrp_torch._support.warning import warn_caller

Route = Literal["svd", "gram", "quick gram"]

# cuSOLVER fails on about twice as many matrices.
_LARGEST_BATCH = 16384
# Up to this ‖X‖_F / t, a Gram matrix in float32 errs by no more than about 2e-6 ‖X‖_F.
_FEW_THRESHOLDS = 30
# With fewer matrices each, or fewer entries in all, starting threads costs more than it saves.
_LEAST_FOR_A_CORE, _LEAST_SHARED_ENTRIES = 16, 2**17


class Spectrum(NamedTuple):
    """Singular values (..., k) in falling order, and right singular vectors (..., n, k)."""

    values: Tensor
    vectors: Tensor


def factorise(routine: Callable[..., Any], matrices: Tensor, **options: Any) -> list[Tensor]:
    """Run a `torch.linalg` routine, and again on the CPU in float64 if the device cannot."""
    batch = matrices.shape[:-2]
    if not on_cpu(matrices) and batch.numel() > _LARGEST_BATCH:
        pieces = matrices.flatten(0, -3).split(_LARGEST_BATCH)
        each = zip(*(factorise(routine, piece, **options) for piece in pieces), strict=True)
        return [torch.cat(factors).unflatten(0, batch) for factors in each]
    try:
        found = routine(matrices, **options)
    except (torch.linalg.LinAlgError, NotImplementedError):
        # Apple GPUs lack some routines, and LAPACK or cuSOLVER now and then fail to converge.
        if not on_cpu(matrices):
            warn_caller(
                f"a factorisation failed on {matrices.device} and runs on the CPU, which is slow; "
                'a solver with svd="matmul" needs none'
            )
        found = routine(matrices.cpu().double(), **options)
    factors = [found] if isinstance(found, Tensor) else found
    return [factor.to(matrices.dtype).to(matrices.device) for factor in factors]


def gram_spectrum(gram: Tensor) -> Spectrum:
    """The spectrum of X, from XᵀX."""
    try:
        # LAPACK is a little quicker from the upper triangle.
        squares, vectors = (x.flip(-1) for x in factorise(torch.linalg.eigh, gram, UPLO="U"))
        # It can also give NaN without a word, for a minute matrix of rank one.
        failed = may_look(gram) and bool(vectors.sum().isnan() and gram.isfinite().all())
    except torch.linalg.LinAlgError:
        failed = True
    if failed:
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
        return gram_spectrum(_gram(tall, route))


def _gram(tall: Tensor, route: Route) -> Tensor:
    exact = tall if route == "quick gram" else tall.to(widest_float(tall))
    return exact.mT @ exact


def safe_route(like: Tensor) -> Route:
    """The quickest route that is as accurate as the SVD, whatever the matrix.

    A Gram matrix loses half its digits, which float64 can spare for a float32 input.
    """
    return "svd" if like.dtype == widest_float(like) else "gram"


def _quickest_route(tall: Tensor, threshold: Tensor) -> Route:
    """The safe route, unless a look at the matrices allows a quicker."""
    route = safe_route(tall)
    if route == "gram" and may_look(tall):
        norms = torch.linalg.vector_norm(tall.detach(), dim=(-2, -1), keepdim=True)
        if ((norms < _FEW_THRESHOLDS * threshold) & (threshold > tiny(tall) ** 0.4)).all():
            return "quick gram"
    return route


def gains(values: Tensor, threshold: Tensor, *, unbiased: bool) -> Tensor:
    """The share of each singular value that is kept."""
    ratio = threshold / torch.maximum(values, threshold.clamp_min(tiny(values)))
    return 1 - (ratio.square() if unbiased else ratio)


class _SpectralFilter(torch.autograd.Function):
    """V diag(h) Vᵀ as a function of the Gram matrix, by the Daleckii-Krein formula."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        gram: Tensor | None, threshold: Tensor, values: Tensor, vectors: Tensor, unbiased: bool
    ) -> Tensor:
        kept = gains(values, threshold, unbiased=unbiased).to(vectors.dtype)
        return (vectors * kept.unsqueeze(-2)) @ vectors.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:4], output)
        ctx.unbiased = inputs[4]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        threshold, values, vectors, output = ctx.saved_tensors
        with torch.no_grad(), full_precision(incoming):
            rotated = vectors.mT @ incoming @ vectors
            differences, rates = _derivatives(values, threshold, unbiased=ctx.unbiased)
            for_gram = vectors @ (differences * rotated) @ vectors.mT
            for_threshold = (rates * rotated.diagonal(dim1=-2, dim2=-1)).sum(-1, keepdim=True)
        for_gram, for_threshold = (
            first_order_only(gradient, [incoming, output], 'pass svd="matmul"')
            for gradient in (for_gram, for_threshold)
        )
        return for_gram if ctx.needs_input_grad[0] else None, for_threshold, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        raise NotImplementedError('forward-mode derivatives of the SVT need svd="matmul"')


def _derivatives(values: Tensor, threshold: Tensor, *, unbiased: bool) -> tuple[Tensor, Tensor]:
    """The divided differences (hᵢ - hⱼ) / (sᵢ² - sⱼ²), and each ∂h/∂t."""

    def sums(each: Tensor) -> Tensor:
        return each[..., :, None] + each[..., None, :]

    least, excess = tiny(values), values - threshold
    raised = torch.maximum(values, threshold.clamp_min(least))
    ratio = threshold / raised
    # The share of the way from sᵢ to sⱼ that lies above t, also where they are equal.
    above = sums(excess.clamp_min(0)) / sums(excess.abs()).clamp_min(least)
    differences = above / sums(values).clamp_min(least) * ratio[..., :, None] / raised[..., None, :]
    if unbiased:
        differences = differences * sums(ratio)
    return differences, torch.where(excess > 0, -(2 * ratio if unbiased else 1) / raised, 0)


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

    Example:
        >>> rl.terms.svt(torch.diag(torch.tensor([3.0, 0.5])), 1.0).diagonal().round()
        tensor([2., 0.])
    """
    if not isinstance(threshold, Tensor):
        threshold = matrices.new_full((), threshold)
    threshold = threshold.expand(*matrices.shape[:-2], 1, 1)
    wide = matrices.shape[-2] < matrices.shape[-1]
    tall = matrices.mT if wide else matrices
    route = route or _quickest_route(tall, threshold)
    with full_precision(matrices):
        if route != "svd" and may_look(tall) and not is_tracked(tall, threshold):
            keep = _screened_filter(tall, threshold, route, unbiased)
            return keep @ matrices if wide else matrices @ keep
        gram = _gram(tall, route) if is_tracked(tall) else None
        if gram is None or route == "svd":
            spectrum = spectrum_of(tall, route)
        else:
            spectrum = gram_spectrum(gram.detach())
        keep = spectral_filter(spectrum, threshold, unbiased=unbiased, gram=gram).to(tall.dtype)
        return keep @ matrices if wide else matrices @ keep


def _screened_filter(tall: Tensor, threshold: Tensor, route: Route, unbiased: bool) -> Tensor:
    """V diag(h) Vᵀ, without the eigenvectors of matrices that lie wholly below the threshold.

    Those are the ones whose t²I - XᵀX has a Cholesky factor, which costs a tenth as much.
    """
    gram = _gram(tall, route)
    room = -gram
    room.diagonal(dim1=-2, dim2=-1).add_(threshold[..., 0].to(gram).square())
    above = torch.linalg.cholesky_ex(room).info != 0
    keep = torch.zeros_like(gram, dtype=tall.dtype)
    found = spectral_filter(_spectra_on_cores(gram[above]), threshold[above], unbiased=unbiased)
    keep[above] = found.to(keep)
    return keep


def _spectra_on_cores(grams: Tensor) -> Spectrum:
    """LAPACK takes a batch's matrices in turn, and a small one gains nothing from more threads."""
    count = min(worker_count(grams.device), len(grams) // _LEAST_FOR_A_CORE)
    if count < 2 or grams.numel() < _LEAST_SHARED_ENTRIES:
        return gram_spectrum(grams)
    pieces = kept_workers(count).map(gram_spectrum, grams.chunk(count))
    return Spectrum(*map(torch.cat, zip(*pieces, strict=True)))


def singular_values(matrices: Tensor) -> Tensor:
    return factorise(torch.linalg.svdvals, matrices)[0]
