"""Time and memory of the solvers, against a plain solver, PyProximal and DeepInverse.

Run it on an idle machine. Each case is saved as it finishes, and `--only` replaces some of them.
"""

import argparse
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch

import rlrp_torch as rl
from experiments.benchmark import arguments, report, workloads
from experiments.benchmark.cases import Case
from experiments.benchmark.measure import hardware
from experiments.benchmark.race import race
from rlrp_torch.auto.automatic import Automatic
from rlrp_torch.operators import Boundary

RACES = {
    "low-rank": Case("low-rank", 256),
    "low-rank-periodic": Case("low-rank", 256, "periodic"),
    "high-rank": Case("high-rank", 256),
    "mask": Case("mask", 256),
    "blur": Case("blur", 256),
    "blur-periodic": Case("blur", 256, "periodic"),
    "colour": Case("low-rank", 256, colour=True),
    "batch": Case("low-rank", 64, count=64),
    "low-rank-512": Case("low-rank", 512),
    "high-rank-512": Case("high-rank", 512, "periodic"),
    "mask-512": Case("mask", 512, "periodic"),
}
SIDES, QUICK_SIDES = (1024, 2048, 4096), (32, 64)


def _sized(case: Case, quick: bool) -> Case:
    return replace(case, side=QUICK_SIDES[0], count=min(case.count, 4)) if quick else case


def _race(case: Case, device: torch.device, quick: bool) -> dict[str, Any]:
    case = _sized(case, quick)
    return {
        "races": [{"images": case.images, "boundary": case.boundary} | race(case.model(device))]
    }


def _scale(task: str, boundary: Boundary, device: torch.device, quick: bool) -> dict[str, Any]:
    rows = []
    for side in QUICK_SIDES if quick else SIDES:
        cost = workloads.cost_of(workloads.solving, Case(task, side, boundary), device)
        size = {"side": side, "image_bytes": 4 * side**2, "iterations": workloads.SCALE_ITERATIONS}
        rows.append(size | asdict(cost))
    return {"sizes": rows}


def _training(device: torch.device, quick: bool) -> dict[str, Any]:
    rows = []
    for network, task in ((rl.UnrolledPPS, "low-rank"), (rl.UnrolledPDHG, "mask")):
        case = _sized(Case(task, 64, count=16), quick)
        cost = workloads.cost_of(partial(workloads.training, partial(network, 10)), case, device, 3)
        rows.append({"method": f"{network.__name__}(10)", "images": case.images} | asdict(cost))
    return {"workloads": rows}


def _compiled_network(layers: int) -> torch.nn.Module:
    network = rl.UnrolledPPS(layers, svd="matmul")
    network.compile(fullgraph=True)
    return network


def _compiling(device: torch.device, quick: bool) -> dict[str, Any]:
    """The median leaves out the first step, which waits for the compiler. `quick` compiles none."""
    case, layers, rows = _sized(Case("low-rank", 64, count=16), quick), 3, []
    plain = partial(rl.UnrolledPPS, layers)
    ways: dict[str, workloads.Builder] = {"auto": plain, "matmul": partial(plain, svd="matmul")}
    if not quick:
        ways["matmul, compiled"] = partial(_compiled_network, layers)
    for name, build in ways.items():
        prepare, warm_up = (partial(workloads.training, way) for way in (build, plain))
        cost = workloads.cost_of(prepare, case, device, 9, warm_up=warm_up)
        method = f"UnrolledPPS({layers}), {name}"
        rows.append({"method": method, "images": case.images} | asdict(cost))
    return {"workloads": rows}


def _network(colour: bool, device: torch.device, quick: bool) -> dict[str, Any]:
    case = _sized(Case("low-rank", 512, colour=colour), quick)
    methods: dict[str, workloads.Builder] = {
        "pretrained": rl.pretrained,
        "decompose": Automatic,
    }
    if not colour and not quick and "robust-BM3D" in rl.baselines.names():
        methods["robust-BM3D"] = partial(rl.baselines.get, "robust-BM3D", texture=0)
    rows: list[dict[str, Any]] = []
    for name, build in methods.items():
        repeats = 1 if name == "robust-BM3D" else 3
        cost = workloads.cost_of(partial(workloads.restoring, build), case, device, repeats)
        rows.append({"method": name, "images": case.images} | asdict(cost))
        rows[-1]["times_pretrained"] = cost.seconds / rows[0]["seconds"]
    return {"workloads": rows}


CASES: dict[str, Callable[[torch.device, bool], dict[str, Any]]] = {
    **{name: partial(_race, case) for name, case in RACES.items()},
    "pps-reflect": partial(_scale, "low-rank", "reflect"),
    "pps-periodic": partial(_scale, "low-rank", "periodic"),
    "pdhg-reflect": partial(_scale, "mask", "reflect"),
    "pdhg-periodic": partial(_scale, "mask", "periodic"),
    "training": _training,
    "compiling": _compiling,
    "network": partial(_network, False),
    "network-colour": partial(_network, True),
}


def main(argv: list[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument(
        "--only", nargs="+", choices=CASES, default=CASES, metavar="CASE", help=", ".join(CASES)
    )
    options = arguments.parse(flags, argv, "speed")
    path = options.stem.with_suffix(".json")
    results = report.read(path)
    run = {"command": options.command, "hardware": hardware(options.device)}
    for name in options.only:
        print(name, flush=True)
        results[name] = run | CASES[name](options.device, options.quick)
        report.write(path, {case: results[case] for case in CASES if case in results})
    print(path.with_suffix(".md").read_text(encoding="utf-8"))


if __name__ == "__main__":
    main()
