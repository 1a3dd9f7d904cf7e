"""The loop around an iteration, in which each image stops on its own."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from rlrp_torch._support.tensors import (
    for_each,
    full_precision,
    has_values,
    may_look,
    select_images,
)
from rlrp_torch._support.warning import warn_caller
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.solvers.iterations.base import StateT
from rlrp_torch.solvers.replay import Replay, replays_on
from rlrp_torch.solvers.result import Decomposition, History
from rlrp_torch.solvers.stopping import ConvergenceWarning, Stopping

# From zero multipliers the first iterations move only those, so an unchanged split means nothing.
_FIRST_STOP = 3
#: The iterations that a device runs between two looks by the host.
BLOCK = 8
# A CPU drops finished images no more often than this, since that takes new buffers.
_DROP_EVERY = 4

Given = TypeVar("Given")
Callback = Callable[[int, Decomposition], object]


@dataclass(frozen=True)
class _Rows:
    """Some images of the batch, with the split that each had at its last active iteration."""

    state: Any
    position: Tensor
    cartoon: Tensor
    texture: Tensor
    contrast: Tensor
    iterations: Tensor
    active: Tensor
    change: Tensor


def iterate(
    advance: Callable[[StateT, Given, Workspace], StateT],
    state: StateT,
    given: Given,
    stopping: Stopping,
    *,
    contrast: Tensor,
    separable: bool,
    replayable: bool = False,
    review: Callable[[StateT, Given, Tensor, int], tuple[StateT, Given, Tensor]] | None = None,
    objective: Callable[[Given, Tensor, Tensor], Tensor] | None = None,
    gap: Callable[[StateT, Given, Tensor, Tensor], Tensor] | None = None,
    callback: Callback | None = None,
    warn: bool = True,
) -> Decomposition:
    """Repeat `state = advance(state, given, workspace)` without gradients until all images stop.

    The iterations come in blocks that read nothing back. An image's result is frozen on the device
    at the iteration where it meets the rule, and the host finds out at the end of the block.

    Args:
        state, given: dataclasses of batch-first tensors; `advance` may overwrite `state`.
        contrast: the unit (N, 1, 1, 1) of the "rms" rule.
        separable: whether `select_images` can cut `given` into single images.
        replayable: whether `advance` may be captured as a graph.
        review: may replace `state`, `given` and `contrast` between blocks, given the iterations.
        objective: if given, a history is kept.
        gap: the gap (N,) at a cartoon and texture, for the history and the "gap" rule.
    """
    like, count = state.cartoon, len(state.cartoon)
    by_gap = stopping.rule == "gap"
    watched = objective is not None or (stopping.tol > 0 and not by_gap)
    rows = _first_rows(state, contrast, watched)
    del state
    # An image is `active` until it meets the rule, and `waiting` until the host has seen that and
    # copied it to `finished`. Its row may run on after that, until the batch is next cut down.
    waiting, waiting_count = rows.active.clone(), count
    finished: list[_Rows] = []
    records: list[Tensor] = []
    followed = objective is not None or callback is not None
    free_looks = may_look(like)

    def blocks_for(given: Given) -> Callable[[_Rows, int], _Rows]:
        work = Workspace(solving=True)
        step = partial(_step, lambda state: advance(state, given, work), stopping, watched, work)
        if replayable and not followed and replays_on(like):
            return Replay(step, like.device)
        return partial(_repeated, step)

    run, done = blocks_for(given), 0
    with torch.no_grad(), full_precision(like):
        while done < stopping.max_iter:
            look = stopping.next_look(done, stopping.every if free_looks else BLOCK)
            until = done + 1 if followed else min(look, done - done % BLOCK + BLOCK)
            rows, done = run(rows, until - done), until
            found, checks_gap = None, by_gap and done == look and stopping.tol > 0
            if gap is not None and (objective is not None or checks_gap):
                found = gap(rows.state, given, rows.cartoon, rows.texture)
                if checks_gap:
                    rows.active.masked_fill_(found < stopping.tol, False)
            if objective is not None:
                value = objective(given, rows.cartoon, rows.texture).flatten()
                records.append(_record(rows, value, found, done, count))
            if callback is not None:
                so_far = [*finished, _where(rows, waiting, waiting_count)]
                callback(done, _result(_merge([replace(some, state=None) for some in so_far])))
            if done == stopping.max_iter or not has_values(like):
                continue
            if done == look and stopping.tol > 0:
                if not (left := int(rows.active.sum())):
                    break
                if left < waiting_count:
                    finished.append(_copy_of(rows, waiting & ~rows.active, waiting_count - left))
                    waiting, waiting_count = rows.active.clone(), left
                if separable and left < len(waiting) and (by_gap or done % _DROP_EVERY == 0):
                    rest = _index_of(rows.active, left)
                    rows, given = select_images(rows, rest), select_images(given, rest)
                    waiting, run = rows.active.clone(), blocks_for(given)
            if review is not None and done % BLOCK == 0:
                state, reviewed, unit = review(rows.state, given, rows.contrast, done)
                if state is not rows.state or reviewed is not given:
                    rows, given = replace(rows, state=state, contrast=unit), reviewed
                    run = blocks_for(given)
                del state

    del run
    whole = _merge([*finished, _where(rows, waiting, waiting_count)])
    ended = {"iterations": whole.iterations, "converged": ~whole.active}
    result = Decomposition.of(whole.cartoon, whole.texture, state=whole.state, **ended)
    if stopping.tol > 0 and warn and done == stopping.max_iter:
        _warn_if_unfinished(result, stopping)
    if not records:
        return result
    kept = int(result.iterations.max()) if has_values(like) else len(records)
    return replace(result, history=History(*torch.stack(records[:kept], 1)))


def _first_rows(state: Any, contrast: Tensor, watched: bool) -> _Rows:
    like = state.cartoon
    position = torch.arange(len(like), device=like.device)
    parts = (part.detach().clone() if watched else part for part in (like, state.texture))
    counts, unknown = torch.zeros_like(position), like.new_full(position.shape, torch.nan)
    return _Rows(state, position, *parts, contrast, counts, position >= 0, unknown)  # type: ignore[call-arg, arg-type]


def _step(
    advance: Callable[[Any], Any], stopping: Stopping, watched: bool, work: Workspace, rows: _Rows
) -> _Rows:
    """One iteration and its stopping rule, wholly on the device."""
    state = advance(rows.state)
    rows.iterations.add_(rows.active)
    if not watched:
        return replace(rows, state=state, cartoon=state.cartoon, texture=state.texture)
    kept, new = (rows.cartoon, rows.texture), (state.cartoon, state.texture)
    change = stopping.change(kept, new, rows.contrast, work)
    moves = for_each(rows.active.to(rows.cartoon.dtype), rows.cartoon)
    for part, target in zip(kept, new, strict=True):
        part.lerp_(target, moves)
    if stopping.rule != "gap":
        rows.active.masked_fill_((change < stopping.tol) & (rows.iterations >= _FIRST_STOP), False)
    return replace(rows, state=state, change=change)


def _repeated(step: Callable[[_Rows], _Rows], rows: _Rows, count: int) -> _Rows:
    for _ in range(count):
        rows = step(rows)
    return rows


def _record(rows: _Rows, value: Tensor, gap: Tensor | None, done: int, count: int) -> Tensor:
    """The objective, the change and the gap of all `count` images; NaN for those that had ended."""
    known = torch.stack([value, rows.change, value * torch.nan if gap is None else gap])
    known = torch.where(rows.iterations == done, known, torch.nan)
    return value.new_full((3, count), torch.nan).index_copy_(1, rows.position, known)


def _index_of(flags: Tensor, count: int) -> Tensor:
    """The places of the `count` true flags. `nonzero` would wait for the device."""
    return (~flags).to(torch.int32).argsort(stable=True)[:count]


def _copy_of(rows: _Rows, flags: Tensor, count: int) -> _Rows:
    return select_images(rows, _index_of(flags, count))


def _where(rows: _Rows, flags: Tensor, count: int) -> _Rows:
    return rows if count == len(flags) else _copy_of(rows, flags, count)


def _merge(pieces: list[_Rows]) -> _Rows:
    """Put pieces that each hold some images back in the batch's order."""
    if len(pieces) == 1:
        return pieces[0]
    order = torch.cat([some.position for some in pieces]).argsort()

    def merged(values: list[Any], depth: int) -> Any:
        if isinstance(values[0], Tensor):
            return torch.cat(values)[order]
        if values[0] is None or not depth:
            return None  # A cache, such as the SVT's subspace, which is rebuilt if needed.
        names = [field.name for field in fields(values[0])]
        return replace(
            values[0], **{n: merged([getattr(v, n) for v in values], depth - 1) for n in names}
        )

    return merged(pieces, 2)


def _result(rows: _Rows) -> Decomposition:
    """A copy of the result so far."""
    ended = {"iterations": rows.iterations.clone(), "converged": ~rows.active}
    return Decomposition.of(rows.cartoon.clone(), rows.texture.clone(), **ended)


def _warn_if_unfinished(result: Decomposition, stopping: Stopping) -> None:
    if has_values(result.converged) and (missed := int((~result.converged).sum())):
        warn_caller(
            f"{missed} of {len(result.converged)} images did not converge to tol={stopping.tol:g} "
            f"within max_iter={stopping.max_iter} iterations; raise max_iter or tol",
            ConvergenceWarning,
        )
