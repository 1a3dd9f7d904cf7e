"""The fast SVT of a slowly changing matrix on a CPU: follow its leading singular vectors.

Each call takes one step of subspace iteration from the vectors of the call before. Every few
calls each matrix gets a new width from its rank, or a dense route if that is high. The choice is
made for each matrix alone, so a result never depends on the rest of a batch.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.tensors import (
    full_precision,
    has_values,
    may_look,
    never_compiled,
    tiny,
)
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.terms.spectral import (
    Route,
    Spectrum,
    factorise,
    gains,
    safe_route,
    spectral_filter,
    spectrum_of,
)

#: Up to this side an exact SVT is cheap enough.
SMALL_SIDE = 64
#: The rank that a solve expects.
LOW, MIDDLING, HIGH = range(3)
_FIRST_WIDTH, _WIDEST_START = 24, 256
_WIDTHS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
_REVIEW_EVERY = 4
# Columns beyond the rank. They speed the others up, and catch singular values that are rising.
_SPARE = 6
_RANDOM_COLUMNS = 2
# A Gram matrix in the input's own precision errs by about eps · (σ_max / threshold)².
_QUICK_GRAM_RATIO = 100

Plan = int | Route


@dataclass(frozen=True)
class Subspace:
    """For each matrix a plan (a width or a dense route) and vectors, padded to the widest."""

    vectors: Tensor
    plans: tuple[Plan, ...]
    age: int = 0

    def select(self, index: Tensor) -> "Subspace":
        each = self.vectors.shape[1]
        if len(set(self.plans)) == 1:
            return Subspace(self.vectors[index], self.plans[: each * len(index)], self.age)
        plans = [self.plans[image * each : (image + 1) * each] for image in index.tolist()]
        return Subspace(self.vectors[index], sum(plans, ()), self.age)


def first_subspace(matrices: Tensor, ranks: list[int]) -> Subspace:
    """The memory to start from, for the rank that is expected of each image."""
    batch, side = matrices.shape[:2], min(matrices.shape[-2:])
    middling = max((w for w in _WIDTHS if w <= min(side // 4, _WIDEST_START)), default=0)
    widths = {LOW: _FIRST_WIDTH, MIDDLING: max(middling, _FIRST_WIDTH)}
    plans: list[Plan] = [widths.get(rank, "quick gram") for rank in ranks for _ in range(batch[1])]
    start = _random_columns(side, max(widths.get(rank, 1) for rank in ranks), 0, matrices)
    return Subspace(start.expand(*batch, -1, -1), tuple(plans))


@never_compiled
def tracked_svt(
    matrices: Tensor, threshold: Tensor, memory: Subspace | None, work: Workspace, *, unbiased: bool
) -> tuple[Tensor, Subspace]:
    """The SVT of (N, K, m, n) matrices, and the next call's memory."""
    batch, side = matrices.shape[:2], min(matrices.shape[-2:])
    wide = matrices.shape[-2] < matrices.shape[-1]
    flat = matrices.flatten(0, 1)
    tall = flat.mT if wide else flat
    threshold = threshold.expand(*batch, 1, 1).flatten(0, 1)
    memory = memory or first_subspace(matrices, [LOW] * len(matrices))
    known, plans, age = memory.vectors.flatten(0, 1), memory.plans, memory.age + 1

    review = age % _REVIEW_EVERY == 0 and has_values(flat)
    stored = max(known.shape[-1], side // 2) if review else known.shape[-1]
    with full_precision(flat):
        if len(set(plans)) == 1:
            left, right, (values, vectors) = _factors(tall, threshold, known, plans[0], unbiased)
            left, right = (right.mT, left.mT) if wide else (left, right)
            shrunk = torch.bmm(left, right, out=work.buffer("thresholded", flat))
        else:
            shrunk = torch.empty_like(flat)
            values, vectors = (
                flat.new_zeros(len(flat), side),
                flat.new_zeros(len(flat), side, stored),
            )
            for plan in set(plans):
                group = [position for position, own in enumerate(plans) if own == plan]
                left, right, found = _factors(
                    tall[group], threshold[group], known[group], plan, unbiased
                )
                shrunk[group] = (left @ right).mT if wide else left @ right
                values[group] = _to_width(found.values, side)
                vectors[group] = _to_width(found.vectors, stored)
    if review:
        plans, vectors = _review(Spectrum(values, vectors), threshold[:, 0], plans, age)
    else:
        vectors = _to_width(vectors, stored)
    return shrunk.unflatten(0, batch), Subspace(vectors.unflatten(0, batch), plans, age)


def _factors(
    tall: Tensor, threshold: Tensor, known: Tensor, plan: Plan, unbiased: bool
) -> tuple[Tensor, Tensor, Spectrum]:
    """Two factors whose product is the SVT, and the spectrum that was found on the way."""
    if isinstance(plan, str):
        values, vectors = (part.to(tall.dtype) for part in spectrum_of(tall, plan))
        spectrum, (length, side) = Spectrum(values, vectors), tall.shape[-2:]
        kept = gains(values, threshold[..., 0], unbiased=unbiased)
        rank = _rank(kept)
        if 2 * length * rank < side * (side + length):  # The products that each way takes.
            leading = vectors[..., :rank]
            return tall @ (leading * kept[..., None, :rank]), leading.mT, spectrum
        return tall, spectral_filter(spectrum, threshold, unbiased=unbiased), spectrum
    basis = factorise(torch.linalg.qr, tall @ known[..., :plan])[0]
    projected = basis.mT @ tall
    values, rotation = (part.to(tall.dtype) for part in spectrum_of(projected.mT, safe_route(tall)))
    rows = rotation.mT @ projected
    kept = gains(values, threshold[..., 0], unbiased=unbiased)
    lengths = values.add(values[..., :1], alpha=torch.finfo(tall.dtype).eps).clamp_min(tiny(tall))
    vectors = rows.mT / lengths.unsqueeze(-2)
    rank = _rank(kept)
    left = basis @ (rotation * kept.unsqueeze(-2))[..., :rank]
    return left, rows[..., :rank, :], Spectrum(values, vectors)


def _rank(kept: Tensor) -> int:
    """How many leading singular values the products must cover."""
    return int(kept.sum(0).count_nonzero()) if may_look(kept) else kept.shape[-1]


def _review(
    spectrum: Spectrum, threshold: Tensor, plans: tuple[Plan, ...], age: int
) -> tuple[tuple[Plan, ...], Tensor]:
    """Choose the next plans from the ranks, and give every subspace some fresh directions."""
    values, vectors = spectrum
    side = vectors.shape[-2]
    ranks = (values > threshold).sum(-1)
    ratios = values / threshold.clamp_min(tiny(values))
    last = ratios.gather(-1, (ranks[:, None] - 1).clamp_min(0))[:, 0]
    facts = torch.stack([ranks.to(values.dtype), ratios[:, 0], last], -1).tolist()

    def next_plan(plan: Plan, rank: float, top: float, last: float) -> Plan:
        needed = 1.1 * rank + _SPARE
        if isinstance(plan, int) and rank >= plan - _RANDOM_COLUMNS:
            # The rank has outgrown the subspace; by far, if even its last value is well above t.
            needed = plan * (16 if last > 1.3 else 2)
        for width in _WIDTHS:
            if needed <= width <= side // 2:
                return width
        return "quick gram" if top < _QUICK_GRAM_RATIO else safe_route(values)

    def width_of(plan: Plan) -> int:
        return plan if isinstance(plan, int) else side

    chosen = tuple(next_plan(plan, *fact) for plan, fact in zip(plans, facts, strict=True))
    widest = max((plan for plan in chosen if isinstance(plan, int)), default=1)
    widths = [min(map(width_of, both)) for both in zip(plans, chosen, strict=True)]
    trusted = torch.tensor(widths, device="cpu")[:, None, None]
    keep = torch.arange(widest, device=values.device) < trusted - _RANDOM_COLUMNS
    fresh = _random_columns(side, widest, age, vectors)
    return chosen, torch.where(keep, _to_width(vectors, widest), fresh)


def _to_width(columns: Tensor, width: int) -> Tensor:
    missing = width - columns.shape[-1]
    return pad(columns, (0, missing)) if missing > 0 else columns[..., :width]


def _random_columns(side: int, width: int, seed: int, like: Tensor) -> Tensor:
    """Drawn one after another, so that a column does not depend on how many there are."""
    generator = torch.Generator().manual_seed(seed)
    columns = torch.rand(width, side, generator=generator, device="cpu", dtype=torch.float32).mT
    return ((columns - 0.5) / side**0.5).to(like)
