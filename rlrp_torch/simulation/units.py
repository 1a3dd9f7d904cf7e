"""The units in which a recipe's noise is meant."""

from collections.abc import Iterable

from rlrp_torch._support.amounts import bounds
from rlrp_torch.simulation.degradation import Degradation


def white_for(recipes: Iterable[object], white: float | None) -> float | None:
    """The white of float files: as given, or else None for it to be supposed.

    A scale above 1, as in gaussian:25, can be no share of white, so it is in the files' own units.
    """
    scales = (bounds(each.scale)[1] for each in recipes if isinstance(each, Degradation))
    return 1.0 if white is None and any(scale > 1 for scale in scales) else white
