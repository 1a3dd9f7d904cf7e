"""All that a new GPU is asked, in one run: agreement with the CPU, brief trainings, and speed.

The page is saved after every part. A part that fails is reported there and the others go on, and
none starts once the time is used up. A rival library that is not installed is left out.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from experiments.benchmark import arguments, report
from experiments.benchmark.cases import Case
from experiments.benchmark.measure import hardware, median_seconds
from experiments.benchmark.race import LIBRARIES, race
from rlrp_torch._support.tensors import can_capture
from rlrp_torch.solvers.replay import replaying

RACES = {
    "Denoising": Case("low-rank", 512),
    "Denoising, the paper's weights": Case("high-rank", 512),
    "40 % missing": Case("mask", 512),
}
TRAININGS = {
    "UnrolledPPS": ["--data.images=brick"],
    "The shipped network": ["--start_from=pretrained", "--data.images=brick"],
}
# A part that starts by then still ends within eight minutes.
_LAST_START, _LONGEST_COMMAND = 390, 80
_HEADER = ["Case", "Images", "Rank", "Iterations", "Eager, ms", "Replayed, ms", "Plain", *LIBRARIES]


def rlrp(*words: str) -> tuple[bool, str]:
    """In a process of its own, since an error on a GPU can spoil all later work there."""
    command = [sys.executable, "-m", "rlrp_torch", *words]
    done = subprocess.run(command, capture_output=True, text=True, timeout=_LONGEST_COMMAND)
    return done.returncode == 0, done.stdout + ("" if done.returncode == 0 else done.stderr[-2000:])


def train(flags: list[str], device: torch.device, steps: int) -> tuple[bool, str]:
    devices = "1" if device.index is None else f"[{device.index}]"
    trainer = {"accelerator": device.type, "devices": devices, "max_steps": steps}
    flags = [*flags, *(f"--trainer.{name}={value}" for name, value in trainer.items())]
    with tempfile.TemporaryDirectory() as folder:
        passed, text = rlrp("train", *flags, "--data.validation_batches=1", "-o", folder)
    return passed, f"```text\n{text.replace(folder, 'run')}```\n"


def speed_row(name: str, case: Case, device: torch.device, replay: bool) -> list[object]:
    """A rival's cell is its time over our best."""
    model = case.model(device)
    with replaying(False):
        found = race(model)
    ours = [found["seconds"]]
    if replay and can_capture(model.observed):
        with replaying(True):
            ours.append(median_seconds(partial(model.solve, found["iterations"]), device, 5))
    times = [f"{1000 * seconds:.1f}" for seconds in ours] + [""] * (2 - len(ours))
    rivals = [report.against(found, rival, min(ours)) for rival in ("plain", *LIBRARIES)]
    return [name, case.images, f"{found['rank']:.0f}", found["iterations"], *times, *rivals]


def sections(
    device: torch.device, quick: bool
) -> Iterator[tuple[str, Callable[[], tuple[bool, str]]]]:
    agreed = False

    def check() -> tuple[bool, str]:
        nonlocal agreed
        agreed, text = rlrp("check", f"--device={device}")
        return agreed, text

    def timed(name: str, case: Case) -> tuple[bool, str]:
        case = replace(case, side=32) if quick else case
        return True, report.table(_HEADER, [speed_row(name, case, device, replay=agreed)])

    yield "Agreement with the CPU", check
    for name, flags in TRAININGS.items():
        yield f"Training: {name}", partial(train, flags, device, 2 if quick else 20)
    for name, case in RACES.items():
        yield f"Time to within 0.1 % of the optimum: {name}", partial(timed, name, case)


def main(argv: list[str] | None = None) -> int:
    options = arguments.parse(argparse.ArgumentParser(description=__doc__), argv, "device")
    page = ["# The device\n", f"`{options.command}` on {hardware(options.device)}.\n"]
    start, verdicts = time.monotonic(), []
    for title, run in sections(options.device, options.quick):
        began = time.monotonic()
        try:
            passed, text = run() if began - start < _LAST_START else (False, "No time was left.\n")
        except Exception:
            passed, text = False, f"```text\n{traceback.format_exc()}```\n"
        verdicts.append(passed)
        verdict = f"{'Passed' if passed else 'FAILED'}, in {time.monotonic() - began:.0f} s.\n"
        page += [f"## {title}\n", verdict, text]
        print(*page[-3:], sep="\n", flush=True)
        report.save(Path(f"{options.stem}.md"), "\n".join(page))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
