"""The terms of the objective. Each has a value and a prox."""

from rlrp_torch.terms.blocks import BlockLowRank
from rlrp_torch.terms.losses import Huber, Loss, Squared
from rlrp_torch.terms.low_rank import LowRank, NoTexture, TexturePrior
from rlrp_torch.terms.patches import PatchLowRank
from rlrp_torch.terms.redescending import Cauchy, Tukey
from rlrp_torch.terms.spectral import svt
from rlrp_torch.terms.total_variation import TotalVariation

__all__ = [
    "BlockLowRank",
    "Cauchy",
    "Huber",
    "Loss",
    "LowRank",
    "NoTexture",
    "PatchLowRank",
    "Squared",
    "TexturePrior",
    "TotalVariation",
    "Tukey",
    "svt",
]
