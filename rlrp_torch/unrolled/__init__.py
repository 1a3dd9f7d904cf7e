"""Stacked layers, learnable parameters and shipped weights."""

from rlrp_torch.unrolled.implicit import ImplicitPDHG, ImplicitPPS
from rlrp_torch.unrolled.stack import UnrolledPDHG, UnrolledPPS

__all__ = ["ImplicitPDHG", "ImplicitPPS", "UnrolledPDHG", "UnrolledPPS"]
