"""RTV: relative total variation."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.checks import check_count, check_limit
from rlrp_torch._support.limits import LARGEST_WINDOW, MOST_LAYERS
from rlrp_torch._support.tensors import has_values, image_sum
from rlrp_torch.baselines.base import About, check_positive
from rlrp_torch.baselines.filter import Filter, range_for
from rlrp_torch.operators import gradient, gradient_adjoint

_LAM, _LEAST_SIGMA, _LEAST_VARIATION = 0.01, 0.5, 1e-3
# Each read of the stopping flags makes the host wait for a GPU.
_CHECK_EVERY = 8


class RTV(Filter):
    """Solves (I + (λ/2) ∇ᵀW∇) u = b several times, each with weights W from the last u.

    In each direction d, W = 1 / (max(|∇u|, sharpness) · max(|∂_d(G_σ u)|, 0.001)), where both
    sizes are means over the channels. Texture has large differences that a Gaussian filter G_σ
    cancels, so it pays more than an edge. σ is halved after each round, down to 0.5.

    Args:
        lam: λ, for values in [0, 1]. If left out it is 0.01, for the image's estimated range.
        sigma: The size of the texture's elements, in pixels.
        sharpness: Lower keeps edges sharper, and takes longer.
        rounds: How many systems are solved.
        tol: Conjugate gradients stop at this root mean square of the preconditioned residual.
        data_range: The span of the values, in place of 1 or the estimate.
        texture: A factor on λ: more sends more to the texture.
        scale: A factor on `sigma`.
    """

    about = About(
        source="Xu, Yan, Xia and Jia, ACM Trans. Graph. 31(6), 2012",
        closeness="as published",
        operators=("identity",),
        models_noise=False,
        split_space={"texture": (0.1, 6.0), "scale": (0.25, 2.0)},
        published={task: {"lam": _LAM, "sigma": 3.0} for task in ("denoise", "denoise-synthetic")},
    )

    def __init__(
        self,
        *,
        lam: float | None = None,
        sigma: float = 3.0,
        sharpness: float = 0.02,
        rounds: int = 4,
        tol: float = 1e-4,
        data_range: float | None = None,
        texture: float = 1.0,
        scale: float = 1.0,
    ) -> None:
        super().__init__(range_for(lam, data_range))
        check_positive(lam=lam, sigma=sigma, sharpness=sharpness, tol=tol)
        check_positive(texture=texture, scale=scale)
        check_count("rounds", rounds, most=MOST_LAYERS)
        check_limit("sigma", sigma * scale, LARGEST_WINDOW)
        self.lam, self.sigma = (lam or _LAM) * texture, sigma * scale
        self.sharpness, self.rounds, self.tol = sharpness, rounds, tol

    def smooth(self, images: Tensor) -> tuple[Tensor, int]:
        # The system's condition number is at most this, which bounds the steps that it needs.
        condition = 1 + 4 * self.lam / (self.sharpness * _LEAST_VARIATION)
        steps = math.ceil(math.sqrt(condition) * math.log(2 + condition / self.tol))
        cartoon, sigma = images, self.sigma
        for _ in range(self.rounds):
            total = torch.hypot(*gradient(cartoon, "reflect").unbind(1)).mean(1, keepdim=True)
            inherent = gradient(_gaussian(cartoon, sigma), "reflect").abs().mean(2, keepdim=True)
            divisor = total.clamp_min(self.sharpness)[:, None] * inherent.clamp_min(
                _LEAST_VARIATION
            )
            cartoon = _solve(images, self.lam / 2 / divisor, cartoon, self.tol, steps)
            sigma = max(sigma / 2, _LEAST_SIGMA)
        return cartoon, self.rounds


def _gaussian(images: Tensor, sigma: float) -> Tensor:
    """A window of about 5σ, mirrored at the borders as often as a small image needs."""
    reach = int(5 * sigma + 0.5) // 2
    taps = [math.exp(-0.5 * (offset / sigma) ** 2) for offset in range(-reach, reach + 1)]
    for dim in (-1, -2):
        side = images.shape[dim]
        index = torch.arange(-reach, side + reach, device=images.device) % (2 * side)
        extended = images.index_select(dim, index.minimum(2 * side - 1 - index))
        images = torch.zeros_like(images)
        for offset, tap in enumerate(taps):
            images.add_(extended.narrow(dim, offset, side), alpha=tap / sum(taps))
    return images


def _solve(observed: Tensor, weights: Tensor, start: Tensor, tol: float, steps: int) -> Tensor:
    """Solve (I + ∇ᵀW∇) u = b by conjugate gradients, scaled so that the diagonal is 1."""
    across, down = weights[:, 0, ..., :-1], weights[:, 1, ..., :-1, :]
    diagonal = 1 + pad(across, (1, 0)) + pad(across, (0, 1))
    scaling = (diagonal + pad(down, (0, 0, 1, 0)) + pad(down, (0, 0, 0, 1))).rsqrt()
    across = -across * scaling[..., 1:] * scaling[..., :-1]
    down = -down * scaling[..., 1:, :] * scaling[..., :-1, :]

    pull = gradient_adjoint(weights * gradient(start, "reflect"), "reflect")
    residual = scaling * (observed - start - pull)
    direction, move = residual.clone(), torch.zeros_like(residual)
    mapped, product = torch.empty_like(residual), torch.empty_like(residual)

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return image_sum(torch.mul(first, second, out=product))

    energy, enough = dot(residual, residual), tol**2 * observed.shape[1:].numel()
    for step in range(steps):
        active = energy > enough
        if step % _CHECK_EVERY == 0 and has_values(active) and not active.any():
            break
        mapped.copy_(direction)
        mapped[..., 1:].addcmul_(across, direction[..., :-1])
        mapped[..., :-1].addcmul_(across, direction[..., 1:])
        mapped[..., 1:, :].addcmul_(down, direction[..., :-1, :])
        mapped[..., :-1, :].addcmul_(down, direction[..., 1:, :])
        length = torch.where(active, energy / dot(direction, mapped), 0)
        move.addcmul_(length, direction)
        residual.addcmul_(length, mapped, value=-1)
        previous, energy = energy, dot(residual, residual)
        torch.addcmul(residual, torch.where(active, energy / previous, 0), direction, out=direction)
    return start + scaling * move
