"""Score the removal of stripes, and the restoration of stacks, beside simple filters."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import rlrp_torch as rl
from experiments import datasets
from experiments.manifest import checked_file
from rlrp_torch.comparison.formats import Table

STRIPES = ("offsets", "gains", "few", "partial", "none")
_CUBE_WHITE, _CUBE_NOISE = 5437, 0.05


def photographs(data: Path | None, *, tuning: bool) -> list[Tensor]:
    if data is None:
        return [datasets.load(None, "coffee" if tuning else "camera")]
    names = datasets.listing(data, "test/kodak")
    if tuning:
        names = datasets.listing(data, "free/photographs")[2::3]
        names += datasets.listing(data, "free/flickr")[5::60]
    return [datasets.load(data, name, datasets.SUITE_SIZE) for name in names]


def striped(image: Tensor, kind: str, seed: int) -> Tensor:
    """A grey image under stripes of this kind, which run down its columns."""
    draw, (_, height, width) = np.random.default_rng(seed), image.shape
    offsets, gains = draw.normal(size=(2, width))
    drift = ndimage.gaussian_filter(draw.normal(size=(height, width)), (30, 0.5))
    match kind:
        case "offsets":
            stripes = 0.03 * offsets
        case "gains":
            stripes = 0.015 * offsets + 0.05 * gains * image[0].numpy()
        case "few":
            stripes = np.where(draw.random(width) < 0.1, 0.1 * offsets, 0)
        case "partial":
            stripes = 0.03 / drift.std() * drift
        case _:
            return image
    return image + torch.from_numpy(stripes).float()


def column_medians(image: Tensor, sigma: float) -> Tensor:
    """Integrate each column's median step, and remove what is finer than a Gaussian."""
    profile = np.r_[0, np.median(np.diff(image[0].numpy()), axis=0).cumsum()]
    return image - torch.from_numpy(profile - ndimage.gaussian_filter1d(profile, sigma)).float()


def principal_components(cube: Tensor, rank: int) -> Tensor:
    mean = cube.mean((1, 2), keepdim=True)
    rows = (cube - mean).flatten(1)
    basis = torch.linalg.eigh(rows @ rows.mT).eigenvectors[:, -rank:]
    return mean + (basis @ (basis.mT @ rows)).view_as(cube)


def stripes(options: argparse.Namespace) -> Table:
    clean = photographs(options.data, tuning=options.tuning)

    def score(kind: str, remove: Callable[[Tensor], Tensor]) -> float:
        errors = [remove(striped(image, kind, seed)) - image for seed, image in enumerate(clean)]
        return float(
            -10 * torch.stack([error.var() for error in errors]).clamp_min(1e-7).log10().mean()
        )

    rows = []
    for kind in STRIPES:
        widths = (1, 2, 3, 4, 6, 8, 12, 16)
        medians = max(score(kind, partial(column_medians, sigma=width)) for width in widths)
        ours = score(kind, lambda x: x - rl.decompose(x, prior="stripes").texture)
        rows.append([kind, *(f"{each:.2f}" for each in (score(kind, torch.clone), medians, ours))])
    columns = ["Stripes", "Input", "Column medians", 'prior="stripes"']
    note = "An image counts as at most 70 dB. The medians have the best width for each row."
    return Table("PSNR in dB, ignoring a constant", columns, rows, range(1, 4), note)


def cube(data: Path | None) -> Tensor:
    if data is not None:
        return torch.from_numpy(
            np.load(checked_file(data, "stacks/jasper_ridge.npy")) / np.float32(_CUBE_WHITE)
        )
    colours = datasets.load(None, "astronaut", colour=True)
    mixtures = (4 * torch.linspace(0, 2, 8)[:, None].sub(torch.arange(3)).square()).neg().softmax(1)
    return torch.einsum("tc,chw->thw", mixtures, colours)


def stacks(options: argparse.Namespace) -> Table:
    clean, draw, network = cube(options.data), np.random.default_rng(0), rl.pretrained()
    noises = {
        "Gaussian": draw.normal(size=clean.shape),
        "Student-t(2)": draw.standard_t(2, clean.shape),
    }
    cubes = [clean + _CUBE_NOISE * torch.from_numpy(noise).float() for noise in noises.values()]

    def psnr(restored: Tensor) -> float:
        return float(-10 * (restored - clean).square().mean().log10())

    methods: dict[str, Callable[[Tensor], Tensor]] = {
        "Input": torch.clone,
        "decompose": lambda x: rl.decompose(x).restored,
        "pretrained": lambda x: network(x).restored,
        "PCA": lambda x: max((principal_components(x, r) for r in range(1, 13)), key=psnr),
        'prior="planes"': lambda x: rl.decompose(x, prior="planes").restored,
        "Stack(decompose)": lambda x: rl.Stack(rl.decompose)(x).restored,
        "Stack(pretrained)": lambda x: rl.Stack(network)(x).restored,
    }
    with torch.no_grad():
        rows = [[name, *(f"{psnr(run(x)):.1f}" for x in cubes)] for name, run in methods.items()]
    return Table("PSNR in dB", ["Method", *noises], rows, range(1, 3), "PCA has the best rank.")


TABLES = {make.__name__: make for make in (stripes, stacks)}


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    add = flags.add_argument
    add("--data", type=Path, metavar="DIR", help="see docs/data.md (default: bundled images)")
    add("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    add("--tuning", action="store_true", help="put the stripes on the photographs for tuning")
    options = flags.parse_args(argv)
    for name in options.tables:
        print(TABLES[name](options).markdown(), flush=True)


if __name__ == "__main__":
    main()
