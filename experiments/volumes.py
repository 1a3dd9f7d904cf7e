"""Scores, times and memory on volumes, beside scikit-image's total variation."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import rlrp_torch as rl
from experiments.benchmark.measure import Work, fresh_cost, hardware
from experiments.manifest import checked_file
from rlrp_torch.comparison.formats import Table

Restore = Callable[[Tensor], Tensor]
_CPU = torch.device("cpu")
_RIVAL_WEIGHTS = (0.03, 0.045, 0.07, 0.1, 0.15, 0.22, 0.33)


def foam(side: int) -> Tensor:
    """Bright cells of about ten voxels, with soft rims, on a dim ground."""
    knots = torch.randn(1, 1, *[side // 8 + 2] * 3, generator=torch.Generator().manual_seed(0))
    field = torch.nn.functional.interpolate(knots, side, mode="trilinear")[0, 0]
    return 0.15 + 0.6 * (20 * (field - 0.4)).sigmoid()


def cases(data: Path | None) -> dict[str, list[tuple[Tensor, Tensor]]]:
    """Pairs (observed, truth). A retina's truth is that of its middle scan."""

    def stack(name: str) -> Tensor:
        assert data is not None
        return torch.from_numpy(np.load(checked_file(data, f"stacks/{name}.npy")) / np.float32(255))

    tissue, cells = (stack("brain"), foam(48)) if data else (foam(12), foam(12))
    simulated = {
        "Tissue, Gaussian": (tissue, "gaussian", 0.08),
        "Tissue, heavy tails": (tissue, "student-t", 0.05),
        "Cells, speckle": (cells, "speckle", 0.25),
    }
    found = {name: [(rl.add_noise(*case, seed=0), case[0])] for name, case in simulated.items()}
    return found | ({"Retinas": [(eye[:5], eye[5]) for eye in stack("oct")]} if data else {})


def variation(weight: float, volume: Tensor) -> Tensor:
    return torch.from_numpy(denoise_tv_chambolle(volume.numpy(), weight))


def whole(method: Callable[[Tensor], rl.Decomposition], volume: Tensor) -> Tensor:
    return method(volume[None, None]).restored[0, 0]


def scores(options: argparse.Namespace) -> Table:
    def psnr(restore: Restore, pairs: list[tuple[Tensor, Tensor]]) -> float:
        results = [(restore(seen), truth) for seen, truth in pairs]
        errors = [(x if x.shape == y.shape else x[len(x) // 2]) - y for x, y in results]
        return fmean(-10 * float(error.square().mean().log10()) for error in errors)

    tried: dict[str, list[Restore]] = {
        "The input": [torch.clone],
        "decompose, slice by slice": [lambda x: rl.decompose(x[:, None]).restored[:, 0]],
        "decompose": [partial(whole, rl.decompose)],
        "pretrained": [partial(whole, rl.pretrained())],
        "scikit-image": [partial(variation, weight) for weight in _RIVAL_WEIGHTS],
    }
    columns = cases(options.data)
    rows = [
        [name, *(f"{max(psnr(way, pairs) for way in ways):.1f}" for pairs in columns.values())]
        for name, ways in tried.items()
    ]
    note = "scikit-image has the best weight for each column."
    return Table("PSNR in dB", ["Method", *columns], rows, range(1, len(columns) + 1), note)


def _work(restore: Restore, side: int) -> Work:
    return partial(restore, rl.add_noise(foam(side), "gaussian", 0.1, seed=0))


def cost(options: argparse.Namespace) -> Table:
    methods = {"decompose": partial(whole, rl.decompose), "scikit-image": partial(variation, 0.1)}
    rows = []
    for name, restore in methods.items():
        warm_up = partial(_work, restore, 16)
        costs = [fresh_cost(partial(_work, restore, side), warm_up, _CPU) for side in options.sides]
        times, peaks = ([f"{x.seconds:.2f}" for x in costs], [x.peak_bytes // 10**6 for x in costs])
        rows.append([name, *times, *map(str, peaks)])
    columns = [f"{side}³, {unit}" for unit in ("s", "MB") for side in options.sides]
    return Table("One call", ["Method", *columns], rows, range(1, len(columns) + 1), hardware(_CPU))


TABLES = {make.__name__: make for make in (scores, cost)}


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    add = flags.add_argument
    add("--data", type=Path, metavar="DIR", help="see docs/data.md (default: tiny generated ones)")
    add("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    add("--sides", nargs="+", type=int, default=[64, 256], help="of the volumes that are timed")
    options = flags.parse_args(argv)
    for name in options.tables:
        print(TABLES[name](options).markdown(), flush=True)


if __name__ == "__main__":
    main()
