"""Cheap sweeps between SVTs.

At a high rank, an SVT costs as much as ten times all the rest of an iteration. So an iteration may
go on with sweeps in which a straight line stands in for the texture's prox:

    prox(a) ≈ offset + a/2,    offset = prox(a₀) - a₀/2

where a₀ is the point of the last SVT. A prox has slopes between 0 and 1, and with the slope 1/2 the
offset is half its reflection. The sweeps therefore solve the other half of a Douglas-Rachford
step, approximately, and averaging the offsets is that method's relaxation. The line is exact at
a₀, so the fixed points are those of the plain iteration.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.workspace import Workspace

#: The texture's prox, or its stand-in: (point, threshold, memory, workspace) to (texture, memory).
Prox = Callable[[Tensor, Tensor, Any, Workspace], tuple[Tensor, Any]]
#: One sweep, from a state, a prox and the relaxation γ.
Sweep = Callable[[Any, Prox, Tensor], Any]

#: A solve takes plain iterations after this many, since their convergence is proved.
LAST_SWEPT = 200


@dataclass(frozen=True)
class Sweeps:
    """The sweeps of an iteration. The tensors (N, 1, 1, 1) are 1 or 0 for each image.

    Attributes:
        count: How many there are, of which the first has the SVT.
        renewal: The share of the offset that an SVT replaces. Near 1 the sweeps can oscillate.
        taken: The images that take more than one, unless all do.
        shows_svt: The images whose texture is to be the SVT's, which has a low rank, and not the
            last sweep's, which fits the cartoon better.
    """

    count: int
    renewal: float
    taken: Tensor | None = None
    shows_svt: Tensor | None = None


@dataclass(frozen=True)
class Line:
    """The offset, the prior's own memory, and the sweeps' texture less the one that is shown."""

    offset: Tensor
    inner: Any
    hidden: Tensor | None = None

    def reviewed(self) -> "Line":
        inner = reviewed(self.inner)
        return self if inner is self.inner else replace(self, inner=inner)


def reviewed(memory: Any) -> Any:
    """A prior's memory after its review between blocks, if it has one."""
    return memory.reviewed() if hasattr(memory, "reviewed") else memory


def swept(
    state: Any, sweep: Sweep, prox: Prox, gamma: Tensor, sweeps: Sweeps, work: Workspace
) -> Any:
    """The state after one SVT and its sweeps."""
    if not isinstance(state.memory, Line):  # The first SVT should have something to work on.
        state = _cheap_sweeps(state, sweep, gamma, sweeps)
    elif state.memory.hidden is not None:
        whole = torch.add(state.texture, state.memory.hidden, out=work.over(state.texture))
        state = replace(state, texture=whole)
    state = sweep(state, partial(_redrawing, prox, sweeps), gamma)
    state = _cheap_sweeps(state, sweep, gamma, sweeps)
    if sweeps.shows_svt is None:
        return state
    shrunk, texture = state.memory.hidden, state.texture
    hidden = torch.sub(texture, shrunk, out=work.over(shrunk)).mul_(sweeps.shows_svt)
    shown = torch.sub(texture, hidden, out=work.over(texture))
    return replace(state, texture=shown, memory=replace(state.memory, hidden=hidden))


def _cheap_sweeps(state: Any, sweep: Sweep, gamma: Tensor, sweeps: Sweeps) -> Any:
    if sweeps.taken is not None:
        # At γ = 0 a sweep changes only the two parts, which are put back.
        before, gamma = (state.cartoon.clone(), state.texture.clone()), gamma * sweeps.taken
    for _ in range(sweeps.count - 1):
        state = sweep(state, partial(_along_line, state.texture), gamma)
    if sweeps.taken is None:
        return state
    after = zip(before, (state.cartoon, state.texture), strict=True)
    cartoon, texture = (old.lerp(new, sweeps.taken) for old, new in after)
    return replace(state, cartoon=cartoon, texture=texture)


def _along_line(
    texture: Tensor, point: Tensor, threshold: Tensor, memory: Any, work: Workspace
) -> tuple[Tensor, Line]:
    """The stand-in for the prox. Before any SVT, it passes through the present `texture`."""
    if not isinstance(memory, Line):
        memory = Line(torch.sub(texture, point, alpha=0.5), memory)
    return torch.add(memory.offset, point, alpha=0.5, out=work.over(point)), memory


def _redrawing(
    prox: Prox, sweeps: Sweeps, point: Tensor, threshold: Tensor, line: Line, work: Workspace
) -> tuple[Tensor, Line]:
    """The true prox, which also moves the line. `hidden` holds its result until the sweeps end."""
    out = work.over(line.offset)
    offset = torch.mul(line.offset, 1 - sweeps.renewal, out=out)
    offset = torch.sub(
        offset, point, alpha=sweeps.renewal / 2, out=out
    )  # The prox may overwrite it.
    shrunk, inner = prox(point, threshold, line.inner, work)
    kept = None
    if sweeps.shows_svt is not None:
        kept = (
            line.hidden.copy_(shrunk) if work.reuse and line.hidden is not None else shrunk.clone()
        )
    return shrunk, Line(torch.add(offset, shrunk, alpha=sweeps.renewal, out=out), inner, kept)
