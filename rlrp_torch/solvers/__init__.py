"""The three iterations, the loop around them, the duality gap and the choice of weights."""

from rlrp_torch._support.tensors import full_precision
from rlrp_torch.core.method import Method
from rlrp_torch.core.result import Decomposition, History, Weights
from rlrp_torch.noise.statistics import contrast
from rlrp_torch.solvers.automatic import Automatic, decompose
from rlrp_torch.solvers.classical import ADMM, PDHG, PPS
from rlrp_torch.solvers.stopping import ConvergenceWarning

__all__ = [
    "ADMM",
    "PDHG",
    "PPS",
    "Automatic",
    "ConvergenceWarning",
    "Decomposition",
    "History",
    "Method",
    "Weights",
    "contrast",
    "decompose",
    "estimate_noise",
    "full_precision",
]
