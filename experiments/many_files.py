"""What workers gain, what handing out a task costs, and the memory of a long comparison."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import torch
from distributed import Client
from torch import Tensor

import rlrp_torch as rl
from experiments.benchmark import arguments, report
from experiments.benchmark.measure import Work, fresh_cost, hardware, median_seconds
from rlrp_torch.parallel.cluster import local_cluster
from rlrp_torch.simulation.samples import sample_image

CPU = torch.device("cpu")
_TASKS_PER_IMAGE = 3  # Its first reading, its observation, and one method.


def crops(folder: Path, count: int, side: int, noise: float = 0.0) -> list[Path]:
    """So many different colour crops of one photograph, as PNG files."""
    photograph, generator = sample_image("astronaut"), torch.Generator().manual_seed(0)
    corners = torch.randint(min(photograph.shape[1:]) - side, (count, 2), generator=generator)
    files = [folder / f"{side}" / f"{index}.png" for index in range(count)]
    for seed, (file, (top, left)) in enumerate(zip(files, corners.tolist(), strict=True)):
        crop = photograph[:, top : top + side, left : left + side]
        crop = rl.add_noise(crop, "student-t", noise, clip=True, seed=seed) if noise else crop
        rl.write_image(file, crop)
    return files


def unchanged(observed: Tensor) -> Tensor:
    return observed


def compare(method: object, files: list[Path], executor: Executor | None = None) -> None:
    with tempfile.TemporaryDirectory() as output:
        rl.compare(method, files, output=output, pictures=0, progress=False, executor=executor)


def decompose(files: list[Path], executor: Executor | None) -> None:
    with tempfile.TemporaryDirectory() as output:
        rl.decompose_files(files, output, device="cpu", quiet=True, executor=executor)


@contextmanager
def joined(workers: int) -> Iterator[Client]:
    # By its address, so that the client does not share the scheduler's thread.
    with local_cluster(workers) as cluster, Client(cluster.scheduler_address) as client:
        yield client


def speed(folder: Path, quick: bool) -> str:
    count, side = (4, 32) if quick else (32, 256)
    files, rows = crops(folder, count, side, noise=0.05), []
    for workers in (0, 1, 2):
        start = time.perf_counter()
        with joined(workers) if workers else nullcontext() as client:
            executor = client.get_executor() if client else None
            rl.compare("RLRP", files[:4], size=32, progress=False, executor=executor)
            seconds = [time.perf_counter() - start]
            for job in (partial(compare, "RLRP"), decompose):
                seconds.append(median_seconds(partial(job, files, executor), CPU, 1))
        rows.append([str(workers or "None"), *(f"{each:.1f}" for each in seconds)])
    header = ["Workers", "Start and warm-up, s", "`compare`, s", "`decompose_files`, s"]
    return (
        f"## Time\n\n`rl.decompose` on {count} noisy colour images of {side} × {side}, once.\n\n"
        + report.table(header, rows)
    )


def overhead(folder: Path, quick: bool) -> str:
    files = crops(folder, 8 if quick else 300, 16)
    with joined(2) as client:
        run = partial(compare, "experiments.many_files:unchanged", executor=client.get_executor())
        clocks: dict[str, Callable[[], float]] = {
            "The scheduler's thread": partial(client.run_on_scheduler, time.thread_time),
            "The whole command: scheduler, client, journal and reports": time.process_time,
        }
        run(files[:8])
        before = {name: clock() for name, clock in clocks.items()}
        run(files)
        tasks = _TASKS_PER_IMAGE * len(files)
        costs = {name: (clock() - before[name]) / tasks for name, clock in clocks.items()}
    rows = [[name, f"{1000 * cost:.1f}", f"{1 / cost:.0f}"] for name, cost in costs.items()]
    return (
        f"## The cost of a task\n\nCPU time over {tasks} tasks that do next to nothing.\n\n"
        + report.table(["Spent by", "ms a task", "Tasks a second"], rows)
    )


def _comparison_of(files: list[Path]) -> Work:
    return partial(compare, unchanged, files)


def memory(folder: Path, quick: bool) -> str:
    counts, side = ((4, 8), 16) if quick else ((200, 2000), 96)
    files, rows = crops(folder, max(counts), side), []
    for count in counts:
        prepare, warm_up = (partial(_comparison_of, files[:number]) for number in (count, 2))
        peak = fresh_cost(prepare, warm_up, CPU).peak_bytes
        rows.append([f"{count:,}", f"{count * 3 * side**2 * 4 / 1e6:.0f}", f"{peak / 1e6:.0f}"])
    return (
        f"## Memory\n\nOne method on colour images of {side} × {side}, with the reports. The peak "
        "is that of a new process, above its level after a comparison of two images.\n\n"
        + report.table(["Images", "Their pixels as floats, MB", "Peak, MB"], rows)
    )


PARTS = {part.__name__: part for part in (speed, overhead, memory)}


def main(argv: list[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    options = arguments.parse(flags, argv, "many_files")
    if options.device != CPU:
        flags.error("this benchmark measures the CPU")
    with tempfile.TemporaryDirectory() as folder:
        parts = [PARTS[name](Path(folder, name), options.quick) for name in options.only]
    text = "\n".join([f"# Many files\n\n`{options.command}` on {hardware(CPU)}.\n", *parts])
    report.save(options.stem.with_suffix(".md"), text)
    print(text)


if __name__ == "__main__":
    main()
