"""Freely licensed photographs that ship with the package; bundled/CREDITS.md has their terms."""

from pathlib import Path

from torch import Tensor

from rlrp_torch.data.images import read_image

SAMPLES = ("astronaut", "brick", "camera", "chelsea", "coffee", "grass", "gravel")


def sample_path(name: str) -> Path:
    if name not in SAMPLES:
        raise ValueError(f"there is no sample image {name!r}; choose from {', '.join(SAMPLES)}")
    return Path(__file__).with_name("bundled") / f"{name}.png"


def sample_image(name: str) -> Tensor:
    """A bundled photograph as float32 (C, H, W). Astronaut, chelsea and coffee are in colour."""
    return read_image(sample_path(name))
