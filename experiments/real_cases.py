"""Real fixed cases: drawings under materials, Guennec et al.'s ten images, camera noise.

As in `datasets`, `data=None` gives small bundled stand-ins. Each function returns pairs by name,
for reporting or, with `tuning`, others of the same kind that are set aside for choosing options.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor

from experiments import datasets
from experiments.gat_pairs import Pairs

Pair = tuple[Tensor, Tensor]
TUNING_SIZE, TUNING_COUNT = 128, 6
_DETAIL_SIGMA = 10
# A flatter material would be amplified until its compression artefacts were the texture.
_LEAST_DETAIL = 0.03


def blends(data: Path | None, *, tuning: bool = False) -> dict[str, Pair]:
    """Drawings under materials, as (image, true cartoon): 18 of 256², or for tuning 6 of 128²."""
    if data is None:
        names = ("coffee", "chelsea") if tuning else ("astronaut", "camera")
        opaque = torch.ones(1, datasets.QUICK_SIZE, datasets.QUICK_SIZE)
        drawings = [torch.cat([datasets.load(None, n, colour=True), opaque]) for n in names]
        return _blend(drawings, [_detail(datasets.load(None, n)) for n in ("brick", "grass")])
    folder, side = ("free", TUNING_SIZE) if tuning else ("test_real", datasets.SUITE_SIZE)
    files = datasets.listing(data, f"{folder}/drawings")
    materials = datasets.listing(data, f"{folder}/materials")
    if tuning:
        files, materials = _spread(files, TUNING_COUNT), _spread(materials, 10 * TUNING_COUNT)
    grains = [_detail(datasets.load(data, name, side)) for name in materials]
    if tuning:
        grains = _spread([grain for grain in grains if grain.std() > _LEAST_DETAIL], TUNING_COUNT)
    return _blend([_drawing(data / name, side) for name in files], grains)


def triples(data: Path | None, *, tuning: bool = False) -> dict[str, Pair]:
    """Guennec et al.'s ten images, as (image, true cartoon), grey and 64 × 64.

    For tuning, others are drawn by the source's recipe.
    """
    if data is not None and not tuning:
        files = datasets.listing(data, "ground_truth")
        return {
            Path(name).stem: (
                datasets.load(data, name),
                datasets.load(data, name.replace("image_", "structure_")),
            )
            for name in files
            if Path(name).name.startswith("image_")
        }
    count, side = (10, 64) if data else (2, 32)
    drawn = Pairs(4 * count, side, torch.Generator().manual_seed(int(tuning))).draw()
    textured = [pair for pair in drawn if pair[1].any()][:count]
    return {
        f"pair {index}": (pair.sum(0, keepdim=True).clamp(0, 1), pair[:1])
        for index, pair in enumerate(textured)
    }


def camera_shots(
    data: Path | None, *, tuning: bool = False, whole: bool = False
) -> dict[str, Pair]:
    """(mean of many shots, one shot) from real cameras: 20 of 512 × 512, or 10 crops for tuning."""
    if data is None:
        names = ("coffee", "chelsea") if tuning else ("astronaut", "camera")
        clean = {name: datasets.load(None, name, colour=True) for name in names}
        return {name: (image, datasets.noisy(image, 0.02)) for name, image in clean.items()}
    folder = "tuning/camera" if tuning else "test_real/camera"
    side = TUNING_SIZE if tuning and not whole else None
    return {
        Path(name).stem: (
            datasets.load(data, name.replace("_real.", "_mean."), side, colour=True),
            datasets.load(data, name, side, colour=True),
        )
        for name in datasets.listing(data, folder)
        if "_real." in name
    }


def _blend(drawings: Sequence[Tensor], details: Sequence[Tensor]) -> dict[str, Pair]:
    """In turn the material is added, is painted on, or differs between figure and ground."""
    grains, pairs = [detail / detail.std(correction=0) for detail in details], {}
    for index, (drawing, grain) in enumerate(zip(drawings, grains, strict=False)):
        random, (colour, opacity) = np.random.default_rng(index), drawing.split(3)
        ground = torch.from_numpy(random.uniform(0.2, 0.9, (3, 1, 1))).float()
        cartoon = 0.15 + 0.65 * ground.lerp(colour, opacity)
        textures = grain, 2 * cartoon * grain, (0.6 * grains[index - 1]).lerp(grain, opacity)
        image = cartoon + random.uniform(0.05, 0.11) * textures[index % 3]
        pairs[f"blend {index}"] = image.clamp(0, 1), cartoon
    return pairs


def _drawing(file: Path, side: int) -> Tensor:
    """The central square as RGBA, transparent where the drawing does not reach."""
    with Image.open(file) as picture:
        left, top = ((length - side) // 2 for length in picture.size)
        square = picture.convert("RGBA").crop((left, top, left + side, top + side))
    return torch.from_numpy(np.asarray(square, np.float32) / 255).permute(2, 0, 1)


def _detail(material: Tensor) -> Tensor:
    return material - torch.from_numpy(ndimage.gaussian_filter(material[0].numpy(), _DETAIL_SIGMA))


def _spread(items: list, count: int) -> list:
    return items[:: max(len(items) // count, 1)][:count]
