"""Independent solves on cores of their own.

Threads that share one solve meet after every operation, so all wait while the system runs another
program in place of one. Solves side by side never meet, and also use the cores better.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch

# Each worker holds a solve's memory, and needs the interpreter between operations.
_MOST_WORKERS = 4


def worker_count(device: torch.device) -> int:
    """How many solves to run at once. Only a CPU gains from more than one."""
    return min(torch.get_num_threads(), _MOST_WORKERS) if device.type == "cpu" else 1


@contextmanager
def workers(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool whose threads divide torch's threads between them."""
    total = torch.get_num_threads()

    def take_share() -> None:
        torch.get_num_threads()  # A thread's first use of torch would undo the next line.
        torch.set_num_threads(max(total // count, 1))

    pool = ThreadPoolExecutor(count, initializer=take_share)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(total)  # It is also what threads that start later will get.
