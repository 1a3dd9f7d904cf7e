"""Clocks and a memory probe for the CPU, CUDA and MPS."""

import multiprocessing
import os
import platform
import re
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

Work = Callable[[], Any]
_STATUS, _PROCESSOR = Path("/proc/self/status"), Path("/proc/cpuinfo")


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_bytes: int


def now(device: torch.device) -> float:
    """The time once the device has finished all that is queued."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def median_seconds(work: Work, device: torch.device, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = now(device)
        work()
        times.append(now(device) - start)
    return statistics.median(times)


def fresh_cost(
    prepare: Callable[[], Work], warm_up: Callable[[], Work], device: torch.device, repeats: int = 1
) -> Cost:
    """The cost of the work that `prepare` returns, in a process of its own.

    `warm_up` prepares a tiny case of the same work, which loads the code that it needs. The peak
    is counted from the level after that, so it includes the inputs that `prepare` makes.
    """
    if sys.platform == "linux":
        # Forks of a server that has done nothing but import spare each probe the imports.
        context: Any = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["rlrp_torch.unrolled", "torch._dynamo"])
    else:
        context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_cost, prepare, warm_up, device, repeats).result()


def _cost(
    prepare: Callable[[], Work], warm_up: Callable[[], Work], device: torch.device, repeats: int
) -> Cost:
    warm_up()()
    before = _bytes_held(device, peak=False)
    work = prepare()
    first = median_seconds(work, device, 1)
    peak = _bytes_held(device, peak=True) - before
    return Cost(first if repeats == 1 else median_seconds(work, device, repeats), peak)


def _bytes_held(device: torch.device, *, peak: bool) -> int:
    if device.type == "cuda":
        return (torch.cuda.max_memory_allocated if peak else torch.cuda.memory_allocated)(device)
    if device.type == "mps":
        # MPS keeps no peak, but its allocator holds on to what it has taken.
        return torch.mps.driver_allocated_memory()
    if _STATUS.exists():
        # Not getrusage: on Linux a new process inherits its parent's peak.
        field = "VmHWM" if peak else "VmRSS"
        return 1024 * int(re.findall(rf"{field}:\s*(\d+) kB", _STATUS.read_text())[0])
    if sys.platform != "darwin":
        raise OSError("the CPU's peak memory can be measured only on Linux and macOS")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def hardware(device: torch.device) -> str:
    described = _PROCESSOR.read_text() if _PROCESSOR.exists() else ""
    names = re.findall(r"model name\s*:\s*(.+)", described)
    processor = names[0] if names else platform.processor() or platform.machine()
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    accelerator = "no GPU" if device.type == "cpu" else device.type.upper()
    if device.type == "cuda":
        accelerator = torch.cuda.get_device_name(device)
    return (
        f"{processor} (cores: {cores}, threads: {torch.get_num_threads()}), {accelerator}, "
        f"torch {torch.__version__}, float32, nothing compiled"
    )
