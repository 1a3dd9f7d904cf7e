"""Independent solves on cores of their own.

Threads that share one solve meet after every operation, so all wait while the system runs another
program in place of one. Solves side by side never meet, and also use the cores better.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import torch

# Each worker holds a solve's memory, and needs the interpreter between operations.
_MOST_WORKERS = 4
_STARTING = threading.Lock()

Result = TypeVar("Result")


def worker_count(device: torch.device) -> int:
    """How many solves to run at once. Only a CPU gains from more than one."""
    return min(torch.get_num_threads(), _MOST_WORKERS) if device.type == "cpu" else 1


@contextmanager
def workers(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool whose threads divide torch's threads between them."""
    pool = _started(count, max(torch.get_num_threads() // count, 1))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def kept_workers(count: int) -> ThreadPoolExecutor:
    """The same, kept for brief calls that come often and hand out no work of their own."""
    return _kept(count, max(torch.get_num_threads() // count, 1), os.getpid())


@cache
def _kept(count: int, share: int, process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, and so needs its own."""
    return _started(count, share)


def _started(count: int, share: int) -> ThreadPoolExecutor:
    """`set_num_threads` also sets what later threads start with, so that is put back at once."""
    together = threading.Barrier(count)

    def take_share(_: int) -> None:
        torch.get_num_threads()  # A thread's first use of torch would undo the next line.
        torch.set_num_threads(share)
        together.wait()

    pool = ThreadPoolExecutor(count)
    with _STARTING, ThreadPoolExecutor(1) as newcomer:
        default = newcomer.submit(torch.get_num_threads).result()
        try:
            list(pool.map(take_share, range(count)))
        finally:
            together.abort()
            newcomer.submit(torch.set_num_threads, default).result()
    return pool


def results_of(calls: Iterable[Callable[[], Result]], count: int) -> Iterator[Result]:
    """The calls' results in order, with `count` running at once and hardly any kept waiting."""
    if count == 1:
        yield from (call() for call in calls)
        return
    tracked = torch.is_grad_enabled()  # Each thread has a mode of its own.

    def run(call: Callable[[], Result]) -> Result:
        with torch.set_grad_enabled(tracked):
            return call()

    started: deque[Future[Result]] = deque()
    with workers(count) as pool:
        for call in calls:
            started.append(pool.submit(run, call))
            if len(started) > count:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
