"""Blind denoising of real microscope and camera images and of BSD68, by their usual protocols.

No method is told the noise. Without --data it runs in seconds, on tiny bundled images.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean

import numpy as np
import torch

import rlrp_torch as rl
from experiments import datasets, real_cases
from rlrp_torch.comparison.formats import Table

_BSD68_SIGMA = 25 / 255
METHODS: dict[str, Callable[[], rl.Method]] = {
    "decompose": rl.Automatic,
    "pretrained": rl.pretrained,
}


def microscopy(data: Path | None) -> list[real_cases.Pair]:
    """FMD's test set: (mean of many shots, one shot)."""
    if data is None:
        return [(x, rl.add_noise(x, "poisson", 0.1, seed=0)) for x in [datasets.barbara(None)]]
    shots = [name for name in datasets.listing(data, "test_real/microscopy") if "_real." in name]
    load = datasets.load
    return [(load(data, name.replace("_real.", "_mean.")), load(data, name)) for name in shots]


def bsd68(data: Path | None) -> list[real_cases.Pair]:
    """Image i gets Gaussian noise from NumPy's generator of seed i, and is not clipped."""
    pairs = []
    for seed, name in enumerate(datasets.listing(data, "bsd68") if data else ["camera"]):
        clean = datasets.load(data, name)
        noise = np.random.default_rng(seed).normal(0, _BSD68_SIGMA, tuple(clean.shape))
        pairs.append((clean, clean + torch.from_numpy(noise).float()))
    return pairs


SETS: dict[str, Callable[[Path | None], list[real_cases.Pair]]] = {
    "FMD": microscopy,
    "PolyU": lambda data: [*real_cases.camera_shots(data).values()],
    "BSD68": bsd68,
}


def main(argv: Sequence[str] | None = None) -> dict[str, list[float]]:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--data", type=Path, help="see docs/data.md (default: bundled images)")
    flags.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = flags.parse_args(argv)
    sets = [read(options.data) for read in SETS.values()]
    scores = {"input": [fmean(rl.psnr(*pair).item() for pair in pairs) for pairs in sets]}
    for name in options.methods:
        method = METHODS[name]()
        scores[name] = [
            fmean(rl.psnr(clean, method(seen).restored.clamp(0, 1)).item() for clean, seen in pairs)
            for pairs in sets
        ]
    rows = [[name, *(f"{score:.2f}" for score in row)] for name, row in scores.items()]
    print(Table("Mean PSNR in dB", ["Method", *SETS], rows, range(1, len(SETS) + 1)).markdown())
    return scores


if __name__ == "__main__":
    main()
