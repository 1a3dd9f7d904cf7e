"""When an iteration takes several sweeps for its SVT, and how its steps change if it does.

`python -m experiments.fit_sweeps` fits the powers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rlrp_torch._support.tensors import has_values, image_sum, is_volume
from rlrp_torch.operators import Identity, first_guess, known_pixels
from rlrp_torch.operators.measurements import form_of
from rlrp_torch.solvers.iterations.step_rules import forces_of
from rlrp_torch.solvers.iterations.sweeps import Sweeps
from rlrp_torch.solvers.problem import Problem
from rlrp_torch.terms import LowRank
from rlrp_torch.terms.subspace import HIGH, SMALL_SIDE

# From these `texture_share`s on, a photograph's texture has a rank of about a twentieth of its
# side, and of a quarter.
_MIDDLING_RANK_SHARE, _HIGH_RANK_SHARE = 0.95, 1.5
# Beyond this side a dense SVT is so dear that a subspace pays up to a higher rank.
_LARGE_SIDE = 1024
# With a τ below this share of the contrast, a misfit costs more than a texture's stray rank.
_LIGHT_TAU = 0.005


def expected_ranks(problem: Problem, like: Tensor) -> Tensor | None:
    """LOW, MIDDLING or HIGH for each image, if its SVT is of a large matrix."""
    terms, side = problem.terms, min(like.shape[-2:])
    if type(terms.prior) is not LowRank or not terms.prior.convex:
        return None
    if side <= SMALL_SIDE or not has_values(like):
        return None
    weights = problem.felt_weights()
    # The force on a pixel of the texture is about τ, if the loss can pull that hard.
    force = torch.minimum(weights.tau, 1.5 * weights.c) * terms.prior.noise_norm(like.shape)
    high = _HIGH_RANK_SHARE * max(side / _LARGE_SIDE, 1) ** 0.5
    return (force >= _MIDDLING_RANK_SHARE * weights.mu).long() + (force >= high * weights.mu)


class SweepRule(NamedTuple):
    """The `Sweeps` where the SVT is the cost, and the offsets of `Steps.adjusted` for them.

    `powers` has a row for each offset: a constant, and the powers of the texture's share, of τ, of
    c/τ and of the image's detail. The texture has further to travel in a detailed image.
    """

    sweeps: int
    renewal: float
    powers: tuple[tuple[float, ...], ...]

    def chosen(self, problem: Problem, like: Tensor) -> Sweeps | None:
        """Sweeps for the images whose texture will have a high rank. It reads the device once."""
        if is_volume(like):  # Its other variables cost as much as its SVT.
            return None
        if not problem.terms.convex or (ranks := expected_ranks(problem, like)) is None:
            return None
        high, weights = ranks == HIGH, problem.felt_weights()
        flags = torch.stack([high, high & (weights.tau >= _LIGHT_TAU * problem.contrast)]).to(like)
        high_share, shown_share = flags.flatten(1).mean(1).tolist()
        if high_share == 0:
            return None
        taken, shows_svt = flags
        return Sweeps(
            self.sweeps,
            self.renewal,
            taken if high_share < 1 else None,
            shows_svt if shown_share else None,
        )

    def offsets(self, problem: Problem, like: Tensor) -> Tensor:
        forces = forces_of(problem, like)
        logs = (
            (forces.texture_share / 2.5).clamp(0.4, 2.5).log(),
            (forces.tau / 0.02).clamp(0.03, 8).log(),
            (forces.c / forces.tau / 4).clamp(0.1, 10).log(),
            (_detail(problem) / 0.1).clamp(0.1, 4).log(),
        )
        rows = [
            sum((power * log for power, log in zip(powers, logs, strict=True)), constant)
            for constant, *powers in self.powers
        ]
        return torch.stack(rows)  # type: ignore[arg-type]


def _detail(problem: Problem) -> Tensor:
    """The mean step between neighbouring measurements, over the contrast."""
    observed, operator = problem.observed, problem.operator
    if not form_of(operator).picture:
        observed, operator = first_guess(operator, observed), Identity()
    steps = (observed.diff(dim=-1).abs() / problem.contrast).clamp_max(1)
    known = known_pixels(operator, observed)
    pairs = torch.ones_like(steps) if known is None else known[..., 1:] & known[..., :-1]
    return image_sum(steps * pairs) / image_sum(pairs).clamp_min(1)


PPS_SWEEPS = SweepRule(
    4,
    0.85,
    (
        (-0.42, -0.37, 0.18, -0.08, -0.12),
        (-0.21, 0.18, -0.02, -0.02, -0.71),
        (-1.12, -1.13, 0.13, -0.02, -0.29),
        (0.14, -0.26, 0.1, -0.26, -0.14),
    ),
)
PDHG_SWEEPS = SweepRule(
    10,
    0.55,
    (
        (0.09, 0.47, 0.0, 0.08, 0.29),
        (0.27, 0.32, 0.03, 0.09, 0.6),
        (-0.8, -0.42, -0.01, -0.63, -0.05),
        (-0.24, 0.05, 0.07, 0.08, -0.07),
    ),
)
ADMM_SWEEPS = SweepRule(
    4,
    0.75,
    (
        (0.51, -0.07, 0.17, 0.04, -0.34),
        (-0.91, -0.14, -0.02, -0.22, -0.23),
        (-0.22, -0.09, 0.01, -0.19, -0.63),
        (0.41, 0.04, 0.1, 0.04, -0.07),
    ),
)
