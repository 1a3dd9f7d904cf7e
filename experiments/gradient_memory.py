"""Peak memory and time of a training step, for each way of differentiating the solver."""

import argparse
from functools import partial

import rlrp_torch as rl
from experiments.benchmark import arguments, report, workloads
from experiments.benchmark.cases import Case
from experiments.benchmark.measure import hardware

DEPTHS, QUICK_DEPTHS = (10, 100), (2, 16)


def ways(depth: int) -> dict[str, workloads.Builder]:
    return {
        "`UnrolledPPS`": partial(rl.UnrolledPPS, depth),
        "`UnrolledPPS(checkpoint=True)`": partial(rl.UnrolledPPS, depth, checkpoint=True),
        "`ImplicitPPS`": partial(rl.ImplicitPPS, tol=0, backward_iter=depth, max_iter=depth),
    }


def main(argv: list[str] | None = None) -> None:
    options = arguments.parse(argparse.ArgumentParser(description=__doc__), argv, "gradient_memory")
    case = Case("low-rank", 64, count=4 if options.quick else 16)
    header, cells = ["Method"], {name: [name] for name in ways(1)}
    for depth in QUICK_DEPTHS if options.quick else DEPTHS:
        header += [f"{depth} layers, MB", f"{depth} layers, ms"]
        for name, build in ways(depth).items():
            prepare, warm_up = (partial(workloads.training, way) for way in (build, ways(2)[name]))
            repeats = 1 if options.quick else 2
            cost = workloads.cost_of(prepare, case, options.device, repeats, warm_up=warm_up)
            cells[name] += [f"{cost.peak_bytes / 1e6:.0f}", f"{1000 * cost.seconds:.0f}"]
    text = (
        "# Memory and time of a training step\n\n"
        f"`{options.command}` on {hardware(options.device)}.\n\n"
        f"A step is both passes and Adam's update, on {case.images} images. "
        "Memory is the first step's peak in a new process, above its level after the imports and "
        "a tiny step. `ImplicitPPS` runs as many iterations as the others have layers, both "
        "forward and backward.\n\n" + report.table(header, cells.values())
    )
    report.save(options.stem.with_suffix(".md"), text)
    print(text)


if __name__ == "__main__":
    main()
