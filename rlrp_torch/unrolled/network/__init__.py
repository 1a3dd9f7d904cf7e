"""The unrolled network whose weights ship with the package."""

from rlrp_torch.unrolled.network.hqs import UnrolledHQS
from rlrp_torch.unrolled.network.pair import SolverPair

__all__ = ["SolverPair", "UnrolledHQS"]
