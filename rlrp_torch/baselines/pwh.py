"""PWH: few edges in the cartoon, and a texture that a Gaussian filter removes."""

import math

import torch
from torch import Tensor

from rlrp_torch._support.checks import check_limit
from rlrp_torch._support.limits import LARGEST_WINDOW
from rlrp_torch._support.tensors import has_values
from rlrp_torch.baselines.base import About, check_positive
from rlrp_torch.baselines.filter import Filter
from rlrp_torch.operators import gradient, gradient_adjoint
from rlrp_torch.terms import TotalVariation

_LEAST_BETA, _LAST_BETA = 1.0, 1e5
_INNER_STEPS = 5
_MOST_STEPS = _INNER_STEPS * math.ceil(math.log2(_LAST_BETA / _LEAST_BETA))
# β doubles early once u moves by less than this root mean square, on a range of 1.
_SETTLED = 1e-3


class PWH(Filter):
    """Lowers (λ/2)‖H(b − u)‖² + ‖∇u‖₀ by half-quadratic splitting; the texture is b − u.

    H is a Gaussian filter, and boundaries are periodic. The penalty β starts at 1 / mean|∇b| and
    doubles up to 1e5. A step zeroes the gradients shorter than 2 / √β and fits u to the others.
    Each channel is its own problem.

    Args:
        lam: λ, for values that span 1.
        sigma: The filter's standard deviation in pixels: texture is what is finer.
        data_range: The span of the values, estimated if left out.
        texture: A divisor of λ: more sends more to the texture.
        scale: A factor on `sigma`.
    """

    about = About(
        source="Pan, Wen and Huang, IEEE Trans. Image Process. 33, 2024",
        closeness="as published",
        operators=("identity",),
        models_noise=False,
        split_space={"texture": (0.1, 8.0), "scale": (0.15, 2.0)},
        published={
            task: {"lam": 200.0, "sigma": 2.0, "data_range": 1.0}
            for task in ("denoise", "denoise-synthetic")
        },
    )

    def __init__(
        self,
        *,
        lam: float = 1000.0,
        sigma: float = 1.5,
        data_range: float | None = None,
        texture: float = 1.0,
        scale: float = 1.0,
    ) -> None:
        super().__init__(data_range)
        check_positive(lam=lam, sigma=sigma, texture=texture, scale=scale)
        check_limit("sigma", sigma * scale, LARGEST_WINDOW)
        self.lam, self.sigma = lam / texture, sigma * scale

    def smooth(self, images: Tensor) -> tuple[Tensor, Tensor]:
        height, width = images.shape[-2:]
        down = (
            torch.pi * torch.fft.fftfreq(height, dtype=images.dtype, device=images.device)[:, None]
        )
        across = torch.pi * torch.fft.rfftfreq(width, dtype=images.dtype, device=images.device)
        laplacian = 4 * (down.sin().square() + across.sin().square())
        fidelity = self.lam * torch.exp(-4 * self.sigma**2 * (down.square() + across.square()))
        data = fidelity * torch.fft.rfft2(images)

        length = TotalVariation().length
        beta = 1 / length(gradient(images, "periodic")).mean((-2, -1), keepdim=True)
        beta = beta.clamp(_LEAST_BETA, _LAST_BETA)
        cartoon, inner, steps = images, torch.zeros_like(beta), torch.zeros_like(beta)
        for _ in range(_MOST_STEPS):
            active = beta <= _LAST_BETA
            if has_values(active) and not active.any():
                break
            field = gradient(cartoon, "periodic")
            field *= (length(field) >= 2 * beta.rsqrt()).unsqueeze(1)
            edges = torch.fft.rfft2(gradient_adjoint(field, "periodic"))
            # Edges say nothing of the mean; β would blow their rounding up into one.
            edges[..., 0, 0] = 0
            spectrum = (data + beta * edges) / (fidelity + beta * laplacian)
            fitted = torch.fft.irfft2(spectrum, s=(height, width))
            moved = (fitted - cartoon).square().mean((-2, -1), keepdim=True).sqrt()
            cartoon, steps = torch.where(active, fitted, cartoon), steps + active
            onward = (moved < _SETTLED) | (inner + 1 == _INNER_STEPS)
            beta = torch.where(active & onward, 2 * beta, beta)
            inner = torch.where(onward, 0, inner + 1)
        return cartoon, steps.amax((1, 2, 3))
