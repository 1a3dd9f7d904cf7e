"""The unrolled network whose weights ship with the package."""

from rlrp_torch.unrolled.network.solver import LearnedSolver
from rlrp_torch.unrolled.network.specialists import Specialists

__all__ = ["LearnedSolver", "Specialists"]
