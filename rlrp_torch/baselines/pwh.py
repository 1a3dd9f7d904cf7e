"""PWH: few edges in the cartoon, and a texture that a Gaussian filter removes."""

import math

import torch
from torch import Tensor

from rlrp_torch._support.tensors import full_precision, has_values
from rlrp_torch.baselines.base import About, Baseline, check_positive, given_or
from rlrp_torch.baselines.levels import span
from rlrp_torch.core.result import Decomposition
from rlrp_torch.operators import Operator, gradient, gradient_adjoint
from rlrp_torch.terms import TotalVariation

_LEAST_BETA, _LAST_BETA = 1.0, 1e5
_INNER_STEPS = 5
_MOST_STEPS = _INNER_STEPS * math.ceil(math.log2(_LAST_BETA / _LEAST_BETA))
# β doubles early once u moves by less than this root mean square, on a range of 1.
_SETTLED = 1e-3


class PWH(Baseline):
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
        split_space={"texture": (0.1, 8.0), "scale": (0.4, 2.0)},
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
        super().__init__()
        check_positive(lam=lam, sigma=sigma, data_range=data_range, texture=texture, scale=scale)
        self.lam, self.sigma, self.data_range = lam / texture, sigma * scale, data_range

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        with torch.no_grad(), full_precision(observed):
            unit = given_or(self.data_range, span(observed, operator))
            cartoon, iterations = self._flatten(observed / unit)
            cartoon *= unit
            return Decomposition.of(cartoon, observed - cartoon, iterations=iterations)

    def _flatten(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The cartoon of images that span 1, and the steps that each took."""
        height, width = image.shape[-2:]
        down = torch.pi * torch.fft.fftfreq(height, dtype=image.dtype, device=image.device)[:, None]
        across = torch.pi * torch.fft.rfftfreq(width, dtype=image.dtype, device=image.device)
        laplacian = 4 * (down.sin().square() + across.sin().square())
        fidelity = self.lam * torch.exp(-4 * self.sigma**2 * (down.square() + across.square()))
        data = fidelity * torch.fft.rfft2(image)

        length = TotalVariation().length
        beta = 1 / length(gradient(image, "periodic")).mean((-2, -1), keepdim=True)
        beta = beta.clamp(_LEAST_BETA, _LAST_BETA)
        cartoon, inner, steps = image, torch.zeros_like(beta), torch.zeros_like(beta)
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
