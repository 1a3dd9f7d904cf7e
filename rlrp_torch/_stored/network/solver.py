"""Half-quadratic splitting, unrolled, with a learned data step and a learned prox."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rlrp_torch._stored.network.blind import BlindNetwork
from rlrp_torch._stored.network.data_step import DataStep, Evidence
from rlrp_torch._stored.network.observation import Observation, faintness
from rlrp_torch._stored.network.planes import FormerPlanes
from rlrp_torch._stored.network.prox import Estimate, LearnedProx
from rlrp_torch._support.checks import check_limit
from rlrp_torch._support.limits import LARGEST_WINDOW, MOST_LAYERS
from rlrp_torch.unrolled.network.filters import background
from rlrp_torch.unrolled.network.smoothing import EdgeAwareSmoothing


class LearnedSolver(BlindNetwork):
    """Each stage takes a robust step towards the data through Φ, and then a learned prox:

        z = argmin Σ w (Φz - b̃)² + ‖z - (u + v)‖²
        u, v = prox(z, u, v)

    A last data step gives back the detail of images whose noise is faint.

    Args:
        windows: For each stage, the even side of its spectral windows; 0 leaves the shrinkage out.
        widths, depths: The channels and residual blocks of each level of a stage's U-Net.
        hidden: The width of the perceptrons that weigh pixels and shrink coefficients.
        iterations, last_iterations: Conjugate gradient steps in each stage's data step, and in the
            last one. Masks need none.
        deblurs: Tell the shrinkage how much of each frequency the operator passes.
        informed: Tell every part the noise's estimated grain and tails, beside its level.
        smoothing: End with this many doublings of an edge-aware smoothing of the cartoon.
        both_ways: A self-ensemble: in eval mode, run again with the proxes turned by half a
            circle, and average. The two runs err differently, above all in the split.
    """

    def __init__(
        self,
        *,
        windows: Sequence[int] = (32, 16, 32),
        widths: Sequence[int] = (32, 48, 64),
        depths: Sequence[int] = (1, 2, 2),
        hidden: int = 16,
        iterations: int = 3,
        last_iterations: int = 3,
        deblurs: bool = False,
        informed: bool = False,
        smoothing: int = 0,
        both_ways: bool = False,
    ) -> None:
        super().__init__()
        if not windows or any(side < 0 or side % 2 for side in windows):
            raise ValueError(f"windows must hold an even side, or 0, for each stage, not {windows}")
        check_limit("a window", max(windows), LARGEST_WINDOW)
        check_limit("iterations", max(iterations, last_iterations), MOST_LAYERS)
        self.stages, self.multiple = len(windows), 2 ** len(widths)
        self.both_ways = both_ways
        self.data_steps = nn.ModuleList(DataStep(hidden, iterations, informed) for _ in windows)
        self.proxes = nn.ModuleList(
            LearnedProx(side, widths, depths, hidden, deblurs, informed) for side in windows
        )
        self.last_step = DataStep(hidden, last_iterations, informed)
        if smoothing:
            self.smoothing = EdgeAwareSmoothing(smoothing, widths[0])

    @property
    def settings(self) -> dict[str, Any]:
        """`both_ways` may be changed on a trained solver, and is saved as it stands."""
        return super().settings | {"both_ways": self.both_ways}

    def estimate(self, seen: Observation) -> tuple[Tensor, Tensor]:
        start = Estimate(seen.guess, seen.guess, torch.zeros_like(seen.guess))
        first = self.data_steps[0](seen, start.restored, start.doubt, seen.noise)
        restored, cartoon = self._run(seen, start, first, turned=False)
        if self.training or seen.once or not self.both_ways:
            return restored, cartoon
        turned_restored, turned_cartoon = self._run(seen, start, first, turned=True)
        return (restored + turned_restored) / 2, (cartoon + turned_cartoon) / 2

    def _run(
        self, seen: Observation, estimate: Estimate, evidence: Evidence, *, turned: bool
    ) -> tuple[Tensor, Tensor]:
        # Φ and its power spectrum need no turning: only the proxes have a sense of direction.
        planes = FormerPlanes(seen.guess, colour=seen.colour, multiple=self.multiple, turned=turned)
        smooth, noise = background(seen.guess), evidence.noise
        data_steps = [*self.data_steps, self.last_step][1:]
        for prox, data_step in zip(self.proxes, data_steps, strict=True):
            estimate, noise = prox(seen, evidence, estimate, smooth, planes), evidence.noise
            evidence = data_step(seen, estimate.restored, estimate.doubt, noise)
        restored, cartoon = (
            estimate.restored.lerp(evidence.image, faintness(noise)),
            estimate.cartoon,
        )
        if hasattr(self, "smoothing"):
            height, width = cartoon.shape[-2:]
            both = (planes.of(image)[..., :height, :width] for image in (cartoon, restored))
            cartoon = planes.images(self.smoothing(*both, estimate.memory[0]))
        return restored, cartoon
