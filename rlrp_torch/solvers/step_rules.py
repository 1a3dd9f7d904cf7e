"""Step sizes that converge quickly."""

import torch
from torch import Tensor

from rlrp_torch.solvers.problem import Problem

PPS = [0.0] * 12
PDHG = [0.0] * 12


def quick_pps_steps(problem: Problem, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    from rlrp_torch.solvers.noise_level import contrast

    size = (problem.mean_weights().tau / contrast(problem.observed, problem.operator)).clamp(
        1e-4, 1
    )
    return 20 * size, 10 * size, torch.full_like(size, 0.5), torch.full_like(size, 1.6)


def quick_pdhg_steps(
    problem: Problem, like: Tensor, norm_squared: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    from rlrp_torch.solvers.noise_level import contrast

    size = (problem.mean_weights().tau / contrast(problem.observed, problem.operator)).clamp(
        1e-4, 1
    )
    return size, size / norm_squared, 0.015 / size, 0.03 / size, torch.full_like(size, 1.6)
