"""The Dask cluster behind `--workers` and `--scheduler`."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from rlrp_torch._support.checks import check_count
from rlrp_torch._support.limits import MOST_WORKERS
from rlrp_torch._support.messages import note

_LOOPBACK = "127.0.0.1"
# Ctrl-C reaches every process, but it is for the command to close its workers.
_IGNORE_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_LOCAL_SETTINGS = {
    # Dask would give each worker one thread, and make malloc return every freed block at once.
    "distributed.nanny.pre-spawn-environ": {},
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.worker.daemon": False,  # A user's method may start processes of its own.
}


@contextmanager
def dask_executor(
    workers: int | None = None, scheduler: str | None = None
) -> Iterator[Executor | None]:
    """The executor of so many new workers, or of a running cluster. With neither, it is None."""
    if workers is None and scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError(
            "--workers and --scheduler need Dask: pip install 'rlrp-torch[dask]'"
        ) from error
    with ExitStack() as held:
        cluster = scheduler if workers is None else held.enter_context(local_cluster(workers))
        client = held.enter_context(Client(cluster, set_as_default=False))
        if not client.nthreads():
            note(f"waiting for workers to join {scheduler}")
        yield client.get_executor(pure=False)


@contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """A process for each worker, with its share of the cores, and started again if it dies."""
    import dask
    from distributed import Nanny, Scheduler, SpecCluster

    check_count("--workers", workers, most=MOST_WORKERS)
    threads = max(torch.get_num_threads() // workers, 1)
    local = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    # Under a memory limit, Dask would pause for ever a worker that holds one large image.
    each = {**local, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    # A script that imports torch does so in each worker before Dask sets the variables.
    each["preload"] = [f"{_IGNORE_INTERRUPTS}; import torch; torch.set_num_threads({threads})"]
    shares = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), threads)
    nannies = {
        # `choose_device` takes the GPU of that rank.
        rank: {"cls": Nanny, "options": {**each, "env": {**shares, "LOCAL_RANK": rank}}}
        for rank in range(workers)
    }
    scheduler = {"cls": Scheduler, "options": {**local, "port": 0}}
    with (
        dask.config.set(_LOCAL_SETTINGS),
        SpecCluster(nannies, scheduler, silence_logs=logging.CRITICAL) as cluster,
    ):
        yield cluster
