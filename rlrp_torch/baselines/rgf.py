"""RGF: the rolling guidance filter."""

import math
from itertools import product

import torch
from torch import Tensor

from rlrp_torch._support.checks import check_count, check_limit
from rlrp_torch._support.limits import LARGEST_WINDOW, MOST_LAYERS
from rlrp_torch.baselines.base import About, check_positive
from rlrp_torch.baselines.filter import Filter, range_for

_SIGMA_R = 0.1
# Smaller weights change nothing, and would be slow subnormal numbers.
_LEAST_EXPONENT = -40.0


class RGF(Filter):
    """A joint bilateral filter of the image, guided each time by its own last result.

    The first guide is constant, so the first pass is a Gaussian blur that removes what is small.
    Later passes bring back the edges of what is left. The window is a disc of radius 3 `sigma_s`,
    and colours differ by their Euclidean distance.

    Args:
        sigma_s: The size in pixels below which a structure is texture.
        sigma_r: The range deviation, for values in [0, 1]. If left out it is 0.1, for the
            image's estimated range.
        rounds: How many passes, the first included.
        data_range: The span of the values, in place of 1 or the estimate.
        texture: A factor on `sigma_r`: more sends more to the texture.
        scale: A factor on `sigma_s`.
    """

    about = About(
        source="Zhang, Shen, Xu and Jia, ECCV 2014",
        closeness="as published",
        operators=("identity",),
        models_noise=False,
        split_space={"texture": (0.2, 4.0), "scale": (0.4, 2.2)},
        published={
            task: {"sigma_s": 3.0, "sigma_r": _SIGMA_R} for task in ("denoise", "denoise-synthetic")
        },
    )

    def __init__(
        self,
        *,
        sigma_s: float = 3.0,
        sigma_r: float | None = None,
        rounds: int = 4,
        data_range: float | None = None,
        texture: float = 1.0,
        scale: float = 1.0,
    ) -> None:
        super().__init__(range_for(sigma_r, data_range))
        check_positive(sigma_s=sigma_s, sigma_r=sigma_r, texture=texture, scale=scale)
        check_count("rounds", rounds, most=MOST_LAYERS)
        check_limit("sigma_s", sigma_s * scale, LARGEST_WINDOW)
        self.sigma_s, self.sigma_r = sigma_s * scale, (sigma_r or _SIGMA_R) * texture
        self.rounds = rounds

    def smooth(self, images: Tensor) -> tuple[Tensor, int]:
        guide = torch.zeros_like(images[:, :1])
        for _ in range(self.rounds):
            guide = self._filter(images, guide / (math.sqrt(2) * self.sigma_r))
        return guide, self.rounds

    def _filter(self, images: Tensor, guide: Tensor) -> Tensor:
        """Two pixels weigh each other alike, so half of the window's offsets are enough."""
        height, width = images.shape[-2:]
        radius = math.ceil(3 * self.sigma_s)
        rows, columns = min(radius, height - 1), min(radius, width - 1)
        total, mass = images.clone(), torch.ones_like(images[:, :1])
        for down, across in product(range(rows + 1), range(-columns, columns + 1)):
            if (down, across) <= (0, 0) or math.hypot(down, across) > radius:
                continue
            left, right = max(-across, 0), max(across, 0)
            here = (..., slice(height - down), slice(left, width - right))
            there = (..., slice(down, height), slice(right, width - left))
            apart = (guide[here] - guide[there]).square_().sum(1, keepdim=True)
            near = -(down**2 + across**2) / (2 * self.sigma_s**2)
            weight = (near - apart).clamp_min_(_LEAST_EXPONENT).exp_()
            for target, source in ((here, there), (there, here)):
                total[target].addcmul_(weight, images[source])
                mass[target].add_(weight)
        return total / mass
