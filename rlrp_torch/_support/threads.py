"""Independent solves on cores of their own.

Threads that share one solve meet after every operation, so all wait while the system runs another
program in place of one. Solves side by side never meet, and also use the cores better.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import repeat
from typing import TypeVar

import torch

# Each worker holds a solve's memory, and needs the interpreter between operations.
_MOST_WORKERS = 4
_STARTING = threading.Lock()

Item = TypeVar("Item")
Result = TypeVar("Result")


def worker_count(device: torch.device) -> int:
    """How many solves to run at once. Only a CPU gains from more than one."""
    return min(torch.get_num_threads(), _MOST_WORKERS) if device.type == "cpu" else 1


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Generator[Result, None, None]:
    """`map` on `count` threads, which keep just ahead of the caller. `Executor.map` takes all."""
    if count == 1:
        yield from map(function, items)
        return
    function = torch.set_grad_enabled(torch.is_grad_enabled())(function)  # Each thread has a mode.
    started: deque[Future[Result]] = deque()
    with _pool(count, torch.get_num_threads()) as pool:
        for future in map(pool.submit, repeat(function), items):
            started.append(future)
            if len(started) > count:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


def kept_workers(count: int) -> ThreadPoolExecutor:
    """A pool that is kept for brief calls that come often and hand out no work of their own."""
    return _kept(count, torch.get_num_threads(), os.getpid())


@cache
def _kept(count: int, threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, and so needs its own."""
    return _pool(count, threads)


def _pool(count: int, threads: int) -> ThreadPoolExecutor:
    """`set_num_threads` also sets what later threads start with, so all start here, at once."""
    pool, together = ThreadPoolExecutor(count), threading.Barrier(count)

    def take(share: int) -> None:
        torch.get_num_threads()  # A thread's first call would overwrite its share.
        torch.set_num_threads(share)
        together.wait()

    with _STARTING:
        list(pool.map(take, repeat(max(threads // count, 1), count)))
        torch.set_num_threads(threads)
    return pool
