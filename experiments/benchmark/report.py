"""The speed benchmark's results, as a versioned JSON file and as Markdown tables."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from experiments.benchmark.race import LIBRARIES, REFERENCE_ITERATIONS
from experiments.benchmark.workloads import SCALE_ITERATIONS
from rlrp_torch._support.atomic import atomic_path
from rlrp_torch._support.checks import check_version

VERSION = 1
Results = dict[str, dict[str, Any]]

_RACE = f"""## Time to within 0.1 % of the optimum

A rival's cell is its time over ours, with its iterations in brackets.

- The optimum is our objective after {REFERENCE_ITERATIONS} iterations. "Gap" is the proved \
bound on how far that is from the true one, for the worst image.
- Ours is the median of three whole calls with the default steps: PPS for denoising, else ADMM.
- "Plain" is the paper's algorithm with a full SVD, β = 20 c or σ = η = 0.33, in one pass.
- PyProximal and DeepInverse run their Chambolle-Pock iteration from our start, in one pass. The \
ratio of its two steps is searched on each case itself, outside the clock; η is the primal step \
found. They get no relaxation and no step for each variable, which neither offers. PyProximal \
runs in NumPy on the CPU.
- Objectives are evaluated outside the clock, at counts 10 % apart. Ours is rounded up to the next \
count, and a rival's down.
"""
_SCALE = f"""## Large images

One call of {SCALE_ITERATIONS} iterations on a grey image, set-up included, with μ growing as the \
root of the side: PPS denoises, and ADMM has a mask. Memory is the peak of a new process above \
its level after the imports and a tiny solve, and includes the image.
"""
_OTHER = """## Training steps and the shipped network

Each runs in a new process, with memory counted in the same way. A training step is the forward \
pass, the backward pass and Adam's update. The time is the median of three; BM3D runs once.
"""


def read(path: Path) -> Results:
    if not path.exists():
        return {}
    stored = json.loads(path.read_text(encoding="utf-8"))
    check_version(path, stored.get("version"), VERSION)
    return stored["cases"]


def write(path: Path, results: Results) -> None:
    save(path, json.dumps({"version": VERSION, "cases": results}, indent=1) + "\n")
    save(path.with_suffix(".md"), markdown(results))


def save(path: Path, text: str) -> None:
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_text(text, encoding="utf-8")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def markdown(results: Results) -> str:
    runs = dict.fromkeys((row["command"], row["hardware"]) for row in results.values())
    sections = ["# Speed\n", *(f"`{command}` on {machine}.\n" for command, machine in runs)]
    for key, text, tabulate in (
        ("races", _RACE, _races),
        ("sizes", _SCALE, _sizes),
        ("workloads", _OTHER, _workloads),
    ):
        if rows := [(name, row) for name, case in results.items() for row in case.get(key, ())]:
            sections += [text, tabulate(rows)]
    return "\n".join(sections)


def against(race: dict[str, Any], name: str, ours: float) -> str:
    """A rival's time over ours, and its iterations."""
    if (rival := race["rivals"].get(name)) is None:
        return "not installed"
    ratio = f"{rival['seconds'] / ours:.1f} ({rival['iterations']})"
    return ratio if rival["arrived"] else f"more than {ratio}"


def _races(rows: list[tuple[str, Any]]) -> str:
    return table(
        ["Case", "Images", "Boundary", "Rank", "Gap", "Ours, ms", "Plain", *LIBRARIES, "η"],
        (
            [
                *(name, row["images"], row["boundary"], f"{row['rank']:.0f}"),
                f"{100 * row['reference_gap']:.2f} %",
                f"{1000 * row['seconds']:.0f} ({row['iterations']})",
                *(against(row, rival, row["seconds"]) for rival in ("plain", *LIBRARIES)),
                f"{row['rival_eta']:.2g}",
            ]
            for name, row in rows
        ),
    )


def _sizes(rows: list[tuple[str, Any]]) -> str:
    smallest = {name: row["seconds"] for name, row in reversed(rows)}
    return table(
        ["Case", "Side", "ms an iteration", "Time over the smallest", "Memory over the image's"],
        (
            [
                *(name, row["side"], f"{1000 * row['seconds'] / row['iterations']:.1f}"),
                f"{row['seconds'] / smallest[name]:.1f}",
                f"{row['peak_bytes'] / row['image_bytes']:.1f}",
            ]
            for name, row in rows
        ),
    )


def _workloads(rows: list[tuple[str, Any]]) -> str:
    def cells(name: str, row: dict[str, Any]) -> list[str]:
        ratio = f"{row['times_pretrained']:.2f}" if "times_pretrained" in row else ""
        cost = f"{1000 * row['seconds']:.0f}", f"{row['peak_bytes'] / 1e6:.0f}"
        return [name, row["method"], row["images"], *cost, ratio]

    header = ["Case", "Method", "Images", "ms", "Memory, MB", "Time over pretrained's"]
    return table(header, (cells(*row) for row in rows))
