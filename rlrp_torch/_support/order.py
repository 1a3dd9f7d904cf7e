"""Order statistics without a full sort. NaN stands for a missing value.

No NaN reaches a kernel that orders, since GPUs put negative ones first, and nothing here is refused
under `torch.use_deterministic_algorithms`, as `median` along a dimension is on CUDA.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from rlrp_torch._support.tensors import may_look, on_cpu


def quantile(values: Tensor, share: float) -> Tensor:
    """The quantile along the last dimension, without NaNs. `torch.nanquantile` limits sizes."""
    if share > 0.5:
        return -quantile(-values, 1 - share)
    below, above, fraction = _either_side(values, share)
    return below.lerp(torch.where(fraction > 0, above, below), fraction)


def median(values: Tensor) -> Tensor:
    """The lower median along the last dimension, without NaNs."""
    if on_cpu(values):
        return values.nanmedian(-1).values
    return _either_side(values, 0.5)[0]


def medians_of(planes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The lower and the upper median of a few tensors, entry by entry and without NaNs."""
    if any(plane.requires_grad for plane in planes):
        # At a tie, the exchanges below would share the gradient out.
        below, above, fraction = _either_side(torch.stack(list(planes), -1), 0.5)
        return below, torch.where(fraction > 0, above, below)
    ordered = [plane.nan_to_num(torch.inf, torch.inf, -torch.inf) for plane in planes]
    for end in range(1, len(ordered)):
        for i in reversed(range(end)):
            pair = ordered[i], ordered[i + 1]
            ordered[i], ordered[i + 1] = torch.minimum(*pair), torch.maximum(*pair)
    count = torch.stack([plane.isnan() for plane in planes]).logical_not_().sum(0, keepdim=True)
    # A count of zero picks the NaN.
    choices = torch.stack([torch.full_like(planes[0], torch.nan), *ordered[: len(planes) // 2 + 1]])
    lower = (count + 1) >> 1
    upper = torch.minimum((count >> 1) + 1, count)
    return choices.gather(0, lower)[0], choices.gather(0, upper)[0]


def _either_side(values: Tensor, share: float) -> tuple[Tensor, Tensor, Tensor]:
    """The two values around the quantile, and how far it lies from the first to the second."""
    length = values.shape[-1]
    rank = int((length - 1) * share)
    if may_look(values) and not values.detach().sum().isnan():
        return *_from_rank(values, rank), values.new_full((), (length - 1) * share - rank)
    # Rows differ in their counts. Putting just enough of the NaNs first gives all the same rank.
    missing = values.isnan()
    running = missing.cumsum(-1, dtype=torch.int32)
    count = length - running[..., -1]
    position = (count - 1).clamp_min(0).to(values.dtype) * share
    own_rank = position.floor().clamp_max(rank)
    ends = (running - (rank + 0.5 - own_rank[..., None])) * torch.inf
    below, above = _from_rank(torch.where(missing, ends, values), rank)
    return torch.where(count > 0, below, torch.nan), above, position - own_rank


def _from_rank(values: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The value of this rank, counted from zero, and the next."""
    if values.shape[-1] == 1:
        return values[..., 0], values[..., 0]
    least = values.topk(rank + 2, largest=False, sorted=False).values
    above, below = least.topk(2).values.unbind(-1)
    return below, above
