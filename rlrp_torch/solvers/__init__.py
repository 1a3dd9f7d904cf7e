"""The PPS and PDHG layers, the loop around them, the duality gap and the choice of weights."""

from rlrp_torch.solvers.automatic import Automatic, decompose
from rlrp_torch.solvers.classical import PDHG, PPS
from rlrp_torch.solvers.method import Method
from rlrp_torch.solvers.noise_level import contrast, estimate_noise
from rlrp_torch.solvers.result import Decomposition, History, Weights
from rlrp_torch.solvers.stopping import ConvergenceWarning
from rlrp_torch.tensors import full_precision

__all__ = [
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
