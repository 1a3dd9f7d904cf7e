"""The rules by which noise is estimated. A stored model names the one that it was trained with."""

from collections.abc import Callable
from functools import partial
from pkgutil import resolve_name

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from rlrp_torch._support.checks import Weight
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.noise.learned import LearnedRule
from rlrp_torch.operators import Operator

Rule = Callable[[Tensor, Operator, Weight | Noise | None], Noise]

# Entries are added, and never changed.
_MAKERS: dict[int, Callable[[], Rule]] = {
    1: partial(resolve_name, "rlrp_torch.legacy.first_rule:noise_of"),
    2: partial(resolve_name, "rlrp_torch.legacy.second_rule:noise_of"),
    3: partial(LearnedRule, "estimator-3"),
}
OLDEST, NEWEST = min(_MAKERS), max(_MAKERS)
_made: dict[int, Rule] = {}


def rule(number: int) -> Rule:
    """The rule of this number. It is loaded once, which must be before a compiler traces it."""
    if number not in _made:
        if number not in _MAKERS:
            raise ValueError(f"noise rule {number} is from a newer release: upgrade rlrp_torch")
        # What is kept for all later calls must not depend on the mode of this one.
        with torch.inference_mode(False), _disable_current_modes():
            _made[number] = _MAKERS[number]()
    return _made[number]


def noise_of(observed: Tensor, operator: Operator, stated: Weight | Noise | None = None) -> Noise:
    """The noise of a checked batch by the newest rule, with what is `stated` in its place."""
    return rule(NEWEST)(observed, operator, stated)
