"""Stacked layers, learnable parameters and shipped weights."""

from rlrp_torch.unrolled.implicit import ImplicitPDHG, ImplicitPPS
from rlrp_torch.unrolled.stack import UnrolledADMM, UnrolledPDHG, UnrolledPPS

__all__ = ["ImplicitPDHG", "ImplicitPPS", "UnrolledADMM", "UnrolledPDHG", "UnrolledPPS"]
