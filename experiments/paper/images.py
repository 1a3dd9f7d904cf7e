"""The paper's test images, and stand-ins for those that are not public."""

from pathlib import Path

from torch import Tensor
from torch.nn import functional as F

from experiments import datasets
from rlrp_torch.simulation.crop import centre
from rlrp_torch.simulation.samples import sample_image

FULL_SIZE = 512
_PUBLIC = {
    "Barbara": "paper/barbara.png",
    "TomJerry": "paper/TomAndJerry.png",
    "Kodim_wall": "paper/kodim01.png",
    "Barbara_RGB": "paper/barbarargb.png",
}
_STAND_INS = {
    "Towel": "test/textures/D20.gif",
    "Stone": "test/kodak/kodim13.png",
    "Sponge_Bob": "test/cartoons/platformer.png",
    "Castle": "test/cartoons/castle.png",
    "Bole": "test/cartoons/landscape.png",
}
_GREY = ("Barbara", "TomJerry", "Towel")


def paper_image(data: Path | None, name: str, *, half: bool = False, grey: bool = False) -> Tensor:
    """The central 512 × 512 of an image; with `half`, reduced to 256 × 256. Boy is 256 × 256."""
    if name == "Boy":
        return datasets.boy(data)
    colour = not grey and name not in _GREY
    if data is None:
        return datasets.load(None, "astronaut" if colour else "camera", colour=colour)
    image = datasets.load(data, (_PUBLIC | _STAND_INS)[name], FULL_SIZE, colour=colour)
    return F.avg_pool2d(image, 2) if half else image


def label(data: Path | None, name: str) -> str:
    """The name, saying so if another image stands in."""
    if data is None:
        return f"{name} (bundled stand-in)"
    return f"{name} (stand-in: {Path(_STAND_INS[name]).stem})" if name in _STAND_INS else name


def figure_images(data: Path | None, size: int) -> dict[str, Tensor]:
    """A synthetic and a natural grey image: the paper's, or two that may be redistributed."""
    if data is not None:
        images = {"Boy": datasets.boy(data), "Barbara": paper_image(data, "Barbara", half=True)}
    else:
        camera, brick = (F.avg_pool2d(sample_image(name), 2) for name in ("camera", "brick"))
        images = {"camera + brick": datasets.mix(camera, brick)[0], "camera": camera}
    return {name: centre(image, size) for name, image in images.items()}
