"""Lettering under a pattern, and photographs under moiré, canvas or a halftone screen.

These cases are drawn by other code than the training scenes are. The score is the PSNR of the
cartoon. Without --data the photographs are small bundled ones.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from torch import Tensor

import rlrp_torch as rl
from experiments import datasets
from rlrp_torch.comparison.formats import Table
from rlrp_torch.metrics import part_psnr

_FONT_SIZES = (13, 16, 20, 26, 14, 18)
_LETTERS = list("ETAONRISHDLMWBKetaonrishdlmw     ")
_INK, _PAGE = (40, 40, 40), 256


def _axes(
    random: Generator, size: Sequence[int], periods: tuple[float, float], bend: float = 0
) -> np.ndarray:
    """The phases along the two axes of a turned and bent square lattice."""
    wander = [ndimage.gaussian_filter(random.normal(size=size), 40) for _ in range(2)]
    down, across = np.indices(size) + bend * np.stack([field / field.std() for field in wander])
    turned = (across + 1j * down) * np.exp(-1j * random.uniform(0, np.pi))
    return np.stack([turned.real, turned.imag]) * 2 * np.pi / random.uniform(*periods)


def moire(picture: np.ndarray, random: Generator) -> np.ndarray:
    first, second = (np.cos(_axes(random, picture.shape[1:], (3, 12))[0]) for _ in range(2))
    return picture + 0.06 * (first + second)


def canvas(picture: np.ndarray, random: Generator) -> np.ndarray:
    warp, weft = np.cos(_axes(random, picture.shape[1:], (5, 10), 0.6))
    return picture * (1 + 0.12 * (warp + weft) + 0.1 * warp * weft)


def halftone(picture: np.ndarray, random: Generator) -> np.ndarray:
    fine = ndimage.zoom(picture, (1, 3, 3), order=1, mode="nearest", grid_mode=True)
    dots = np.cos(_axes(random, fine.shape[1:], (10, 15))).sum(0)
    ranks = dots.argsort(None).argsort().reshape(dots.shape)
    return ndimage.gaussian_filter(1.0 * (fine > ranks / ranks.size), (0, 1.5, 1.5))[:, 1::3, 1::3]


def page(number: int) -> Tensor:
    """Lines of text and an outlined disc, on a flat colour."""
    random, size = np.random.default_rng(number), _FONT_SIZES[number]
    paper = Image.new("RGB", (_PAGE, _PAGE), tuple(random.integers(150, 220, 3)))
    pen, font = ImageDraw.Draw(paper), ImageFont.load_default(size)
    pen.ellipse((120, 120, 245, 245), tuple(random.integers(70, 170, 3)), _INK, 2)
    for top in range(6, 150, size + 4):
        pen.text((6, top), "".join(random.choice(_LETTERS, 40)), _INK, font, stroke_width=size / 40)
    return torch.from_numpy(np.asarray(paper, np.float32) / 255).permute(2, 0, 1)


def marked(
    pictures: Sequence[Tensor], pattern: Callable[[np.ndarray, Generator], np.ndarray]
) -> list[tuple[Tensor, Tensor]]:
    """Pairs of an image and its true cartoon. A picture's position seeds its pattern."""
    return [
        (torch.from_numpy(pattern(picture.numpy(), np.random.default_rng(seed))).float(), picture)
        for seed, picture in enumerate(pictures)
    ]


@torch.no_grad()
def table(data: Path | None) -> Table:
    suite = datasets.restoration_images(data)
    photographs = [x for name, x in suite.items() if name.startswith("kodak") or data is None]
    pages = [page(number) for number in range(len(_FONT_SIZES))]
    if data is None:
        pages = [each[:, : datasets.QUICK_SIZE, : datasets.QUICK_SIZE] for each in pages]
    cases = {
        "Lettering": marked(pages[:3], canvas) + marked(pages[3:], moire),
        "Moiré": marked(photographs, moire),
        "Canvas": marked(photographs, canvas),
        "Halftone": marked(photographs, halftone),
        "No pattern": [(picture, picture) for picture in photographs],
    }
    network = rl.pretrained()
    methods: dict[str, Callable[[Tensor], Tensor]] = {
        "The input": lambda image: image,
        "decompose": lambda image: rl.decompose(image).cartoon,
        "pretrained": lambda image: network(image).cartoon,
        "pretrained, with pattern=True": lambda image: network(image, pattern=True).cartoon,
    }
    rows = []
    for name, method in methods.items():
        scores = ([float(part_psnr(u, method(x))) for x, u in pairs] for pairs in cases.values())
        rows.append([name, *(f"{fmean(each):.2f}".replace("inf", "exact") for each in scores)])
    return Table("PSNR of the cartoon in dB", ["Method", *cases], rows, range(1, len(cases) + 1))


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--data", type=Path, metavar="DIR", help="see docs/data.md")
    print(table(flags.parse_args(argv).data).markdown())


if __name__ == "__main__":
    main()
