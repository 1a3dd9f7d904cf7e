"""L0 smoothing: a cartoon with few non-zero gradients."""

from torch import Tensor

from rlrp_torch.baselines.base import About, check_positive
from rlrp_torch.baselines.filter import Filter, range_for
from rlrp_torch.operators import LaplaceSolver, gradient, gradient_adjoint

_LAM, _LAST_BETA = 0.02, 1e5


class L0(Filter):
    """Lowers ‖u − b‖² + λ‖∇u‖₀ by half-quadratic splitting, with periodic boundaries.

    The penalty β grows from 2λ to 1e5. A step zeroes the gradients whose squared length, summed
    over the channels, is below λ/β, and fits u to the others.

    Args:
        lam: λ, for values in [0, 1]. If left out it is 0.02, for the image's estimated range.
        kappa: The factor by which β grows. Nearer to 1 gives sharper edges, and takes longer.
        data_range: The span of the values, in place of 1 or the estimate.
        texture: A factor on λ: more sends more to the texture.
        growth: A factor on `kappa` − 1, so that a search can treat it like a weight.
    """

    about = About(
        source="Xu, Lu, Xu and Jia, ACM Trans. Graph. 30(6), 2011",
        closeness="as published",
        operators=("identity",),
        models_noise=False,
        split_space={"texture": (0.2, 20.0), "growth": (0.08, 8.0)},
        published={task: {"lam": _LAM} for task in ("denoise", "denoise-synthetic")},
    )

    def __init__(
        self,
        *,
        lam: float | None = None,
        kappa: float = 2.0,
        data_range: float | None = None,
        texture: float = 1.0,
        growth: float = 1.0,
    ) -> None:
        super().__init__(range_for(lam, data_range))
        check_positive(lam=lam, kappa=kappa, texture=texture, growth=growth)
        self.lam, self.kappa = (lam or _LAM) * texture, 1 + (kappa - 1) * growth
        if self.kappa <= 1:
            raise ValueError(f"kappa must be above 1, not {kappa}")

    def smooth(self, images: Tensor) -> tuple[Tensor, int]:
        cartoon, beta, steps = images, 2 * self.lam, 0
        while beta < _LAST_BETA:
            field = gradient(cartoon, "periodic")
            removed = field * (field.square().sum((1, 2), keepdim=True) < self.lam / beta)
            # Solving for the change in u keeps a large β from blowing up the rounding of u.
            descent = images - cartoon - beta * gradient_adjoint(removed, "periodic")
            cartoon = cartoon + LaplaceSolver(images, "periodic", laplacian=beta)(descent)
            beta, steps = beta * self.kappa, steps + 1
        return cartoon, steps
