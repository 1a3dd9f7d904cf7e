"""Two solvers as one method. The operator, and never the image, decides which of them runs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight
from rlrp_torch._support.tensors import is_volume
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator, pixel_weights
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.unrolled.network.base import Network
from rlrp_torch.wrappers.sections import by_sections


class SolverPair(Network):
    """What `pretrained` returns.

    Args:
        denoising: For noise and masks, where a data step is exact.
        deblurring: For every other operator.

    Example:
        >>> from rlrp_torch.unrolled.network import SolverPair, UnrolledHQS
        >>> pair = SolverPair(UnrolledHQS(windows=(8,)), rl.pretrained().deblurring)
        >>> pair(torch.rand(16, 16)).iterations
        tensor([1])
    """

    holds_estimator = False  # Each solver has its own.
    takes_volumes = True

    def __init__(self, denoising: Network, deblurring: Network) -> None:
        super().__init__()
        self.denoising, self.deblurring = denoising, deblurring

    @property
    def settings(self) -> dict[str, Any]:
        """A solver may have been replaced, and is saved as it stands."""
        return {"denoising": self.denoising, "deblurring": self.deblurring}

    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: Weight | Noise | None = None,
        scale: float = 1.0,
        pattern: bool | Tensor = False,
        spacing: Sequence[float] | None = None,
    ) -> Decomposition:
        """The options are those of `UnrolledHQS`, and the `spacing` of a volume's voxels."""
        if is_volume(observed):
            on_images = partial(self, scale=scale, pattern=pattern)
            return by_sections(on_images, observed, operator, spacing, noise)
        if spacing is not None:
            raise ValueError("a network takes spacing only with a volume (N, C, D, H, W)")
        # A solver of an earlier release may stand in, and it knows no `pattern`.
        parts = self._parts if pattern is False else partial(self._parts, pattern=pattern)
        return self.split_by(parts, observed, operator, noise, scale)

    def noise_in(
        self, observed: Tensor, operator: Operator, stated: Weight | Noise | None = None
    ) -> Noise:
        return self._solver_for(observed, operator).noise_in(observed, operator, stated)

    def stages_for(self, observed: Tensor, operator: Operator) -> int:
        return self._solver_for(observed, operator).stages

    def floor_for(self, observed: Tensor, operator: Operator) -> Tensor | None:
        return self._solver_for(observed, operator).floor_for(observed, operator)

    def _solver_for(self, observed: Tensor, operator: Operator) -> Network:
        return self.deblurring if pixel_weights(operator, observed) is None else self.denoising

    def _parts(self, observed: Tensor, operator: Operator, noise: Noise, **options: Any) -> Tensor:
        solver: Any = self._solver_for(observed, operator)
        parts = solver.split(observed, operator, noise=noise, **options)
        return torch.stack([parts.cartoon, parts.texture])
