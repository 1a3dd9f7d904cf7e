"""Quality measures. Each takes (H, W), (C, H, W) or (N, C, H, W) and returns shape (N,)."""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import widest_float

SSIM_WINDOW = 11


def snr(clean: Tensor, estimate: Tensor) -> Tensor:
    """20 log10(‖clean‖ / ‖estimate − clean‖) in dB; infinite for a perfect estimate."""
    clean, estimate = _batches(clean, estimate)
    error = _power(estimate - clean)
    return torch.where(error == 0, torch.inf, 10 * (_power(clean).log10() - error.log10()))


def psnr(clean: Tensor, estimate: Tensor, *, peak: float = 1.0) -> Tensor:
    """10 log10(peak² / mean squared error) in dB."""
    clean, estimate = _batches(clean, estimate)
    return -10 * _power((estimate - clean) / peak).log10()


def part_psnr(true_part: Tensor, part: Tensor) -> Tensor:
    """PSNR of a cartoon or a texture, ignoring the constant that either part may hold."""
    true_part, part = _batches(true_part, part)
    return psnr(true_part, part - (part - true_part).mean((-2, -1), keepdim=True))


def ssim(clean: Tensor, estimate: Tensor, *, peak: float = 1.0) -> Tensor:
    """Structural similarity under an 11 × 11 Gaussian window of σ = 1.5, averaged over channels.

    Only windows that lie inside the image count, as in scikit-image's `structural_similarity`
    with `gaussian_weights=True` and `use_sample_covariance=False`.
    """
    # Importing TorchMetrics takes seconds, which a plain decomposition must not pay.
    from torchmetrics.functional.image import structural_similarity_index_measure

    clean, estimate = _batches(clean, estimate)
    if min(clean.shape[-2:]) < SSIM_WINDOW:
        height, width = clean.shape[-2:]
        raise ValueError(f"SSIM needs at least {SSIM_WINDOW} pixels a side, got {height} × {width}")
    # Off the CPU, a convolution may round float32 to TF32, which the variances cannot bear.
    dtype = clean.dtype
    if clean.device.type != "cpu":
        clean, estimate = (images.to(widest_float(images)) for images in (clean, estimate))
    with torch.autocast("cuda" if clean.is_cuda else "cpu", enabled=False):
        _, local = structural_similarity_index_measure(
            estimate, clean, data_range=peak, return_full_image=True
        )
    border = SSIM_WINDOW // 2
    return local[..., border:-border, border:-border].mean((1, 2, 3)).to(dtype)


def _power(images: Tensor) -> Tensor:
    return images.square().mean((1, 2, 3))


def _batches(clean: Tensor, estimate: Tensor) -> tuple[Tensor, Tensor]:
    clean, estimate = torch.as_tensor(clean), torch.as_tensor(estimate)
    if clean.shape != estimate.shape or not 2 <= clean.ndim <= 4:
        raise ValueError(
            "expected two images of one shape, (H, W), (C, H, W) or (N, C, H, W); "
            f"got {tuple(clean.shape)} and {tuple(estimate.shape)}"
        )
    if not (clean.is_floating_point() and estimate.is_floating_point()):
        raise TypeError(f"expected floating-point images, got {clean.dtype} and {estimate.dtype}")
    dtype = torch.float64 if torch.float64 in (clean.dtype, estimate.dtype) else torch.float32
    leading = (None,) * (4 - clean.ndim)
    return clean[leading].to(dtype), estimate[leading].to(dtype)
