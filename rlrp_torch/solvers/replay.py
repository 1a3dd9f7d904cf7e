"""An iteration that is captured once as a CUDA graph, and then replayed without Python."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from rlrp_torch._support.tensors import can_capture

Carried = TypeVar("Carried")

# Off until a real GPU has passed `rlrp check` with it.
_WANTED = ContextVar("replay", default=os.environ.get("RLRP_REPLAY") == "1")
# Torch keeps the memory of a graph that is gone, so each one takes over that of the one before.
_last_graphs: dict[torch.cuda.Stream, torch.cuda.CUDAGraph] = {}


@contextmanager
def replaying(wanted: bool) -> Iterator[None]:
    """Turn replay on or off for the solves within."""
    token = _WANTED.set(wanted)
    try:
        yield
    finally:
        _WANTED.reset(token)


def replays_on(like: Tensor) -> bool:
    return _WANTED.get() and can_capture(like)


class Replay(Generic[Carried]):
    """Repeats `step`, which must not read the device, and whose Python must not change by the call.

    A graph reads and writes fixed addresses. So it ends by copying what `step` returned into the
    tensors that it was given, and each later call must be given the first call's result.
    """

    def __init__(self, step: Callable[[Carried], Carried], device: torch.device) -> None:
        self.step, self.device = step, device
        self.graph: Callable[[], None] | None = None

    def __call__(self, carried: Carried, count: int) -> Carried:
        if self.graph is None:
            # This call makes the buffers, and the plans of the FFTs.
            with _on_side_stream(self.device):
                fixed = self.step(carried)
                self.graph = _captured(lambda: _copy_into(fixed, self.step(fixed)))
            carried, count = fixed, count - 1
        for _ in range(count):
            self.graph()
        return carried


def _copy_into(fixed: Any, new: Any) -> None:
    if isinstance(fixed, Tensor):
        if new is not fixed:
            fixed.copy_(new)
    elif is_dataclass(fixed):
        for field in fields(fixed):
            _copy_into(getattr(fixed, field.name), getattr(new, field.name))
    elif new != fixed:
        raise RuntimeError(f"a replayed iteration cannot change {fixed!r} into {new!r}")


def _captured(work: Callable[[], None]) -> Callable[[], None]:
    """Not by `torch.cuda.graph`, which waits for the device and empties its cache each time."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.current_stream()
    pool = _last_graphs[stream].pool() if stream in _last_graphs else None
    graph.capture_begin(pool=pool, capture_error_mode="thread_local")
    try:
        work()
    except BaseException:
        with suppress(RuntimeError):  # A spoiled capture's own error would hide the cause.
            graph.capture_end()
        raise
    graph.capture_end()
    _last_graphs[stream] = graph
    return graph.replay


@contextmanager
def _on_side_stream(device: torch.device) -> Iterator[None]:
    """The default stream cannot be captured."""
    main, side = torch.cuda.current_stream(device), _side_stream(device, threading.get_ident())
    side.wait_stream(main)
    try:
        with torch.cuda.device(device), torch.cuda.stream(side):
            yield
    finally:
        main.wait_stream(side)


@cache
def _side_stream(device: torch.device, thread: int) -> torch.cuda.Stream:
    """One for each thread and no more, since cuBLAS keeps a workspace for every stream."""
    return torch.cuda.Stream(device)
