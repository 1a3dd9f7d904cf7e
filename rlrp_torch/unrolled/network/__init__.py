"""The unrolled network whose weights ship with the package."""

from rlrp_torch.unrolled.network.solver import LearnedSolver

__all__ = ["LearnedSolver"]
