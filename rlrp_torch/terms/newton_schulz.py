"""Singular value thresholding from a fixed number of matrix products.

With X = QH, where Q is orthogonal and H symmetric, the SVT is Q · max(H - t, 0), and
max(S, 0) = (S + |S|) / 2 with |S| = sign(S) · S. Newton-Schulz steps give both Q and sign(S).
Nothing is factorised or read by the host, so compilers and autograd see a plain polynomial.

The steps resolve values down to `_RESOLUTION` times the matrix's norm. A value nearer than that to
zero or to t is itself too small to matter, so the error does not grow with σ_max / t.
"""

import math

import torch
from torch import Tensor

from rlrp_torch._support.tensors import full_precision, tiny

# Scales up to √3 would save a quarter of the steps. But beyond 4/3 they toss the large values about
# chaotically, which leaves the result right and its derivatives wrong.
_LARGEST_SCALE = 1.3
# A solve needs no derivatives, and with this scale resolves ten times as finely in as many steps.
_LARGEST_ROUGH_SCALE = 1.6


def _scales(least: float, error: float, largest: float = _LARGEST_SCALE) -> tuple[float, ...]:
    """The a of each step x ← 1.5ax - 0.5(ax)³, until all of [least, 1] is within `error` of 1."""
    scales = []
    while 1 - least > error:
        scales.append(min(math.sqrt(3 / (1 + least + least**2)), largest))
        least = 1.5 * scales[-1] * least - 0.5 * (scales[-1] * least) ** 3
    return tuple(scales)


_RESOLUTION = {torch.float32: 1e-4, torch.float64: 1e-8}
_SIGN_SCALES = {
    dtype: _scales(least, 10 * torch.finfo(dtype).eps) for dtype, least in _RESOLUTION.items()
}
_ROUGH_SIGN_SCALES = {
    dtype: _scales(least / 10, 10 * torch.finfo(dtype).eps, _LARGEST_ROUGH_SCALE)
    for dtype, least in _RESOLUTION.items()
}
_ROOT_SCALES = {
    dtype: _scales(least**0.5 / 2, 10 * torch.finfo(dtype).eps)
    for dtype, least in _RESOLUTION.items()
}


def matmul_svt(
    matrices: Tensor, threshold: Tensor, *, unbiased: bool = False, smooth: bool = True
) -> Tensor:
    """`svt` of (..., m, n) matrices for a (..., 1, 1) threshold.

    Each singular value is right to 3e-5 ‖X‖_F in float32, and to 3e-9 ‖X‖_F in float64. Without
    `smooth` it is more accurate, but has no useful derivatives.
    """
    if matrices.shape[-2] < matrices.shape[-1]:
        return matmul_svt(matrices.mT, threshold, unbiased=unbiased, smooth=smooth).mT
    with full_precision(matrices):
        x, t, norm = _normalised(matrices, threshold)
        scales = (_SIGN_SCALES if smooth else _ROUGH_SIGN_SCALES)[x.dtype]
        rotation = _sign(x, scales)
        shrunk = _positive_part(rotation.mT @ x - t * _identity(x), scales)
        if unbiased:
            # s - t²/s = (s - t) + t(1 - t/s)
            floor = t.clamp_min(_RESOLUTION[x.dtype])
            root = _inverse_root(shrunk + floor * _identity(x))
            shrunk = shrunk + t * (_identity(x) - floor * root @ root)
        return (rotation @ shrunk * (norm * (t < 1))).reshape(matrices.shape)


def matmul_filter(gram: Tensor, threshold: Tensor, *, unbiased: bool) -> Tensor:
    """`spectral_filter` from XᵀX alone, which resolves only the square root of what X does."""
    g, t_squared, _ = _normalised(gram, threshold.square())
    one, floor = _identity(g), t_squared.clamp_min(_RESOLUTION[g.dtype])
    root = _inverse_root(_positive_part(g - floor * one, _SIGN_SCALES[g.dtype]) + floor * one)
    ratio = t_squared.clamp_min(tiny(g)).sqrt() * root
    return ((one - (ratio @ ratio if unbiased else ratio)) * (t_squared < 1)).reshape(gram.shape)


def _normalised(matrices: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A (K, m, n) batch over its norms, the thresholds likewise but at most 1, and the norms."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    threshold = threshold.expand(*matrices.shape[:-2], 1, 1).reshape(-1, 1, 1)
    # The result does not depend on the norm, so no gradient need pass through it.
    peak = flat.detach().abs().amax((1, 2), keepdim=True).clamp_min(tiny(flat))
    norm = peak * torch.linalg.vector_norm(flat.detach() / peak, dim=(1, 2), keepdim=True)
    norm = torch.maximum(norm, threshold.detach()).clamp_min(tiny(flat) ** 0.5)
    return flat / norm, threshold / norm, norm


def _sign(x: Tensor, scales: tuple[float, ...]) -> Tensor:
    """UVᵀ for tall x = UΣVᵀ with Σ ≤ 1: the polar factor, or a symmetric matrix's sign."""
    for a in scales:
        x = torch.baddbmm(x, x, x.mT @ x, beta=1.5 * a, alpha=-0.5 * a**3)
    return x


def _positive_part(symmetric: Tensor, scales: tuple[float, ...]) -> Tensor:
    return torch.baddbmm(symmetric, _sign(symmetric, scales).mT, symmetric, beta=0.5, alpha=0.5)


def _inverse_root(positive: Tensor) -> Tensor:
    """The same steps for the sign of [0 M; I 0], whose blocks are the root and its inverse."""
    one = _identity(positive)
    root, inverse = positive, one.expand_as(positive)
    for a in _ROOT_SCALES[positive.dtype]:
        step = torch.baddbmm(one, inverse, root, beta=1.5 * a, alpha=-0.5 * a**3)
        root, inverse = root @ step, step @ inverse
    return inverse


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
