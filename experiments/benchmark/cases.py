"""The problems that are timed, made from a bundled photograph."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import rlrp_torch as rl
from rlrp_torch.operators import Boundary, BuiltIn, Identity, gradient
from rlrp_torch.operators.kernels import named_kernel
from rlrp_torch.simulation.samples import printed_cloth

# τ, μ at a side of 512, and c. The second are the paper's for denoising.
_WEIGHTS = {
    "low-rank": (0.05, 3.2, 0.1),
    "high-rank": (0.015, 0.2, 0.01),
    "mask": (0.05, 2.4, 0.1),
    "blur": (0.008, 0.6, 0.05),
}
_NOISE, _BLUR_NOISE, _KEEP = 0.1, 0.03, 0.6


@dataclass(frozen=True)
class Model:
    """τ TV(u) + μ ‖v‖_* + Σ huber_c(Φ(u + v) - b) for a batch of observations b."""

    observed: Tensor
    operator: BuiltIn
    tau: float
    mu: float
    c: float
    boundary: Boundary

    def objective(self, cartoon: Tensor, texture: Tensor) -> float:
        """Summed over the batch, in float64 and on the CPU whatever the device."""
        u, v, b = (images.cpu().double() for images in (cartoon, texture, self.observed))
        variation = torch.hypot(*gradient(u, self.boundary).unbind(1)).sum()
        misfit = torch.nn.functional.huber_loss(
            self.operator.A(u + v), b, reduction="sum", delta=self.c
        )
        return float(self.tau * variation + self.mu * torch.linalg.svdvals(v).sum() + misfit)

    def solve(self, iterations: int, callback: Any = None, **steps: float) -> rl.Decomposition:
        """Our solver for this operator; PDHG if its steps are given."""
        kind: Any = rl.PPS if isinstance(self.operator, Identity) else rl.ADMM
        kind = rl.PDHG if steps else kind
        solver = kind(
            self.tau, self.mu, self.c, boundary=self.boundary, tol=0, max_iter=iterations, **steps
        )
        return solver(self.observed, self.operator, callback=callback)


@dataclass(frozen=True)
class Case:
    task: str
    side: int
    boundary: Boundary = "reflect"
    colour: bool = False
    count: int = 1

    def clean(self) -> Tensor:
        """A photograph with a tartan, so that the texture has some rank; or its `count` tiles."""
        whole = printed_cloth(*2 * [round(self.count**0.5) * self.side])
        whole = whole if self.colour else whole.mean(0, keepdim=True)
        tiles = whole.unfold(1, self.side, self.side).unfold(2, self.side, self.side)
        return tiles.flatten(1, 2).transpose(0, 1).contiguous()

    def model(self, device: torch.device) -> Model:
        generator, clean = torch.Generator().manual_seed(0), self.clean()
        operator: BuiltIn = Identity()
        if self.task == "mask":
            operator = rl.Mask.random(clean.shape[-2:], _KEEP, generator=generator)
        elif self.task == "blur":
            operator = rl.Blur(named_kernel("mean:4"), boundary=self.boundary)
        scale = _BLUR_NOISE if self.task == "blur" else _NOISE
        seen = rl.add_noise(operator.A(clean), "student-t", scale, clip=True, generator=generator)
        observed = operator.A(seen) if self.task == "mask" else seen
        tau, mu, c = _WEIGHTS[self.task]
        # The spectral norm of noise grows as the root of the side, so this keeps the rank small.
        mu *= (self.side / 512) ** 0.5
        return Model(observed.to(device), operator.to(device), tau, mu, c, self.boundary)

    @property
    def images(self) -> str:
        many = f"{self.count} of " if self.count > 1 else ""
        return f"{many}{self.side}² {'colour' if self.colour else 'grey'}"
