"""The loop around a layer, in which each image stops on its own."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from rlrp_torch._support.tensors import full_precision, has_values, select_images
from rlrp_torch._support.warning import warn_caller
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.core.result import Decomposition, History
from rlrp_torch.solvers.layer import StateT
from rlrp_torch.solvers.stopping import ConvergenceWarning, Stopping

# From zero multipliers the first iterations move only those, so an unchanged split means nothing.
_FIRST_STOP = 3

Given = TypeVar("Given")
Callback = Callable[[int, Decomposition], object]


@dataclass(frozen=True)
class _Rows:
    """Some images of the batch, with the split that each had at its last active iteration."""

    position: Tensor
    cartoon: Tensor
    texture: Tensor
    contrast: Tensor
    iterations: Tensor
    active: Tensor


def iterate(
    advance: Callable[[StateT, Given, Workspace], StateT],
    state: StateT,
    given: Given,
    stopping: Stopping,
    *,
    contrast: Tensor,
    separable: bool,
    objective: Callable[[Given, Tensor, Tensor], Tensor] | None = None,
    gap: Callable[[StateT, Given, Tensor, Tensor], Tensor] | None = None,
    callback: Callback | None = None,
    warn: bool = True,
) -> Decomposition:
    """Repeat `state = advance(state, given, workspace)` without gradients until all images stop.

    An image's result is frozen on the device at the iteration where it meets the rule. The host
    finds out a few iterations later, and drops it from the batch.

    Args:
        state, given: dataclasses of batch-first tensors; `advance` may overwrite `state`.
        contrast: the unit (N, 1, 1, 1) of the "rms" rule.
        separable: whether `select_images` can cut `given` into single images.
        objective: if given, a history is kept.
        gap: the gap (N,) at a cartoon and texture, for the history and the "gap" rule.
    """
    like, count = state.cartoon, len(state.cartoon)
    position = torch.arange(count, device=like.device)
    unknown = like.new_full((count,), torch.nan)
    by_gap = stopping.rule == "gap"
    watched = objective is not None or (stopping.tol > 0 and not by_gap)
    parts = (state.cartoon, state.texture)
    cartoon, texture = (part.detach().clone() if watched else part for part in parts)
    rows = _Rows(position, cartoon, texture, contrast, torch.zeros_like(position), position >= 0)
    del parts, cartoon, texture
    waiting, waiting_count = rows.active, count
    finished: list[tuple[_Rows, StateT]] = []
    records: list[Tensor] = []
    work = Workspace(solving=True)

    with torch.no_grad(), full_precision(like):
        for iteration in range(1, stopping.max_iter + 1):
            state = advance(state, given, work)
            was_active, change = rows.active, unknown[: len(rows.active)]
            if watched:
                change = _follow(rows, state, stopping, work)
            else:
                rows = replace(rows, cartoon=state.cartoon, texture=state.texture)
            checked, found = stopping.polls(iteration), unknown[: len(was_active)]
            if gap is not None and (objective is not None or (by_gap and checked)):
                found = gap(state, given, rows.cartoon, rows.texture)
            active = was_active
            if stopping.tol > 0 and (checked if by_gap else iteration >= _FIRST_STOP):
                active = was_active.masked_fill((found if by_gap else change) < stopping.tol, False)
            rows = replace(rows, iterations=rows.iterations + was_active, active=active)

            if objective is not None:
                value = objective(given, rows.cartoon, rows.texture).flatten()
                record = torch.where(was_active, torch.stack([value, change, found]), torch.nan)
                records.append(unknown.repeat(3, 1).index_copy_(1, rows.position, record))
            if callback is not None:
                so_far = [done for done, _ in finished] + [_where(rows, waiting, finished)]
                callback(iteration, _result(_merge(so_far, so_far)).map(torch.clone))
            if not (checked and has_values(like)):
                continue
            if not (left := int(active.sum())):
                break
            if left < waiting_count:
                finished.append(_select_pair(rows, state, (waiting & ~active).nonzero()[:, 0]))
                waiting, waiting_count = active, left
                if separable:
                    rest = active.nonzero()[:, 0]
                    (rows, state), given = (
                        _select_pair(rows, state, rest),
                        select_images(given, rest),
                    )
                    waiting, work = rows.active, Workspace(solving=True)

    finished.append((_where(rows, waiting, finished), _where(state, waiting, finished)))
    pieces = [done for done, _ in finished]
    result = _result(_merge(pieces, pieces), state=_merge([own for _, own in finished], pieces))
    if stopping.tol > 0 and warn:
        _warn_if_unfinished(result, stopping)
    if not records:
        return result
    kept = int(result.iterations.max()) if has_values(like) else len(records)
    return replace(result, history=History(*torch.stack(records[:kept], 1)))


def _select_pair(rows: _Rows, state: StateT, index: Tensor) -> tuple[_Rows, StateT]:
    return select_images(rows, index), select_images(state, index)


def _follow(rows: _Rows, state: StateT, stopping: Stopping, work: Workspace) -> Tensor:
    """Move the active images' kept parts up to the state, and return how far they moved."""
    kept, new = (rows.cartoon, rows.texture), (state.cartoon, state.texture)
    change = stopping.change(kept, new, rows.contrast, work)
    moves = rows.active.to(rows.cartoon.dtype).reshape(-1, 1, 1, 1)
    for part, target in zip(kept, new, strict=True):
        part.lerp_(target, moves)
    return change


def _where(batch: Any, waiting: Tensor, finished: list[Any]) -> Any:
    """The images that have not been set aside."""
    return select_images(batch, waiting.nonzero()[:, 0]) if finished else batch


def _merge(pieces: list[Any], rows: list[_Rows]) -> Any:
    """Put dataclasses that each hold some images back in the batch's order."""
    if len(pieces) == 1:
        return pieces[0]
    order = torch.cat([some.position for some in rows]).argsort()

    def merged(values: list[Any]) -> Tensor | None:
        # What is no tensor is a cache, such as the SVT's subspace, and is rebuilt if needed.
        return torch.cat(values)[order] if isinstance(values[0], Tensor) else None

    names = [field.name for field in fields(pieces[0])]
    return replace(pieces[0], **{n: merged([getattr(p, n) for p in pieces]) for n in names})


def _result(rows: _Rows, **details: Any) -> Decomposition:
    ended = {"iterations": rows.iterations, "converged": ~rows.active}
    return Decomposition.of(rows.cartoon, rows.texture, **ended, **details)


def _warn_if_unfinished(result: Decomposition, stopping: Stopping) -> None:
    if has_values(result.converged) and (missed := int((~result.converged).sum())):
        warn_caller(
            f"{missed} of {len(result.converged)} images did not converge to tol={stopping.tol:g} "
            f"within max_iter={stopping.max_iter} iterations; raise max_iter or tol",
            ConvergenceWarning,
        )
