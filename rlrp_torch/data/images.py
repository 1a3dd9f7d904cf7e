"""Image files as tensors."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from rlrp_torch.atomic import PathLike, atomic_path


def read_image(path: PathLike, *, grey: bool = False) -> Tensor:
    with Image.open(path) as image:
        mode = "L" if grey or image.mode in ("1", "L", "LA") else "RGB"
        samples = np.atleast_3d(np.array(image.convert(mode)))
    return torch.from_numpy(samples).permute(2, 0, 1).contiguous() / 255


def write_image(path: PathLike, image: Tensor, *, overwrite: bool = False) -> None:
    samples = (image.detach().cpu().clamp(0, 1) * 255).round().byte()
    samples = samples.permute(1, 2, 0).squeeze(2) if samples.ndim == 3 else samples
    with atomic_path(path, overwrite=overwrite) as temporary:
        Image.fromarray(samples.numpy()).save(temporary)


def find_images(paths: PathLike | Iterable[PathLike], *, recursive: bool = False) -> list[Path]:
    found = []
    for path in map(Path, paths if isinstance(paths, list | tuple) else [paths]):
        files = sorted(path.rglob("*") if recursive else path.iterdir()) if path.is_dir() else [path]
        found += [file for file in files if file.suffix.lower() in Image.registered_extensions()]
    return found
