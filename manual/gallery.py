"""Redraw docs/images: the README's picture, and one for each example of docs/gallery.md.

The page's own code is what runs, so a picture cannot drift from the example above it.
"""

import argparse
import contextlib
import re
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image, ImageDraw
from skimage.data import shepp_logan_phantom
from torch import Tensor
from torchvision.transforms.functional import resize, to_tensor

import rlrp_torch as rl
from rlrp_torch import cli
from rlrp_torch.figures import panels, save_figure
from rlrp_torch.simulation.samples import sample_image

DOCS = Path(__file__).resolve().parents[1] / "docs"
SIDE = 256


def crop(name: str, top: int = 0, left: int = 0) -> Tensor:
    return sample_image(name)[:, top : top + SIDE, left : left + SIDE]


def mural(material: str, zoom: float) -> Tensor:
    """A drawing, shaded by a photograph of a material that is resized by this factor."""
    canvas = Image.new("RGB", (4 * SIDE, 4 * SIDE), (120, 160, 195))
    pen = ImageDraw.Draw(canvas)
    pen.ellipse((660, 90, 930, 360), fill=(205, 175, 70))
    pen.rectangle((0, 740, 1024, 1024), fill=(45, 85, 130))
    pen.polygon([(130, 680), (430, 130), (430, 680)], fill=(200, 195, 180))
    pen.polygon([(470, 260), (720, 680), (470, 680)], fill=(185, 70, 55))
    pen.polygon([(110, 720), (790, 720), (670, 870), (230, 870)], fill=(110, 70, 45))
    ground = sample_image(material)
    ground = resize(ground, round(zoom * ground.shape[-1]))[:, :SIDE, :SIDE]
    shade = 1 + 0.12 * (ground - ground.mean()) / ground.std()
    return (to_tensor(canvas.reduce(4)) * shade).clamp(0, 1)


def twill() -> Tensor:
    """A woven cloth, in which a thread is pulled out of place and another is thin."""
    rows, columns = torch.arange(SIDE)[:, None], torch.arange(SIDE)

    def spot(row: int, column: int, height: float, width: float) -> Tensor:
        return torch.exp(-(((rows - row) / height) ** 2) - ((columns - column) / width) ** 2)

    pulled, thin = spot(80, 170, 9, 4), spot(185, 70, 2.5, 14)
    ribs = torch.cos(0.9 * columns + 0.6 * rows + 4 * pulled) + 0.5 * torch.cos(2.1 * rows)
    fibres = torch.randn(SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    return (0.5 + 0.2 * ribs + 0.1 * (pulled - thin) + 0.03 * fibres).clamp(0, 1)[None]


def phantom() -> Tensor:
    """Shepp and Logan's head, with the contrast of its inside raised."""
    return resize(torch.from_numpy(shepp_logan_phantom()).float()[None], [SIDE, SIDE]).sqrt()


_FACE, _CAT = partial(crop, "astronaut", 10, 100), partial(crop, "chelsea", 30, 110)
_CUP, _MAN = partial(crop, "coffee", 144, 20), partial(crop, "camera", 60, 130)
# For each picture: its photo.png, and what it shows, by its example's variables or files.
PICTURES: dict[str, tuple[Callable[[], Tensor], str]] = {
    "bricks": (partial(mural, "brick", 0.5), "photo parts.cartoon parts.texture"),
    "lettering": (_MAN, "woven parts.cartoon parts.texture"),
    "pattern": (_CAT, "moire usual.cartoon alone.cartoon"),
    "halftone": (_MAN, "printed parts.cartoon parts.texture"),
    "grain": (_FACE, "grainy parts.restored photo"),
    "stripes": (_MAN, "striped destriped parts.texture"),
    "stack": (_FACE, "cube[:1] alone together[:1]"),
    "video": (_MAN, "frames[14:15] background[14:15] 0.5+moving[14:15]"),
    "flaw": (twill, "photo flaws"),
    "scratches": (_CAT, "scratched parts.restored photo"),
    "blur": (_MAN, "blurred parts.restored photo"),
    "photons": (_MAN, "counts[None]/250 parts.restored[None]/250 scene[None]/250"),
    "mri": (phantom, "zero_filled[0] parts.restored[0] photo"),
    "volume": (_MAN, "volume[6:7] alone.restored[None] parts.restored[0,:,6]"),
    "texture": (_CUP, "less.cartoon usual.cartoon more.cartoon"),
    "edges": (partial(mural, "grass", 0.5), "photo plain.texture sharp.texture"),
    "scale": (partial(mural, "gravel", 2), "photo usual.cartoon coarse.cartoon"),
    "self-supervised": (_MAN, "shots/man.png out/man.restored.png photos/man.png"),
}


def draw_example(name: str) -> Image.Image:
    opening, *sections = (DOCS / "gallery.md").read_text("utf-8").split("\n## ")
    (section,) = (text for text in sections if f"(images/{name}.jpg)" in text)
    photograph, titles = PICTURES[name]
    rl.write_image("photo.png", photograph())
    for stem, other in {"cat": _CAT, "cup": _CUP, "face": _FACE, "man": _MAN}.items():
        rl.write_image(f"photos/{stem}.png", other().mean(0))
    torch.manual_seed(0)
    names: dict[str, Any] = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", opening + section, re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                _run(line)
    row: dict[str, Tensor] = {}
    for title in titles.split():
        image = rl.read_image(title) if title.endswith(".png") else eval(title, names).detach()
        row |= {f"{title} × 2": 0.5 + 2 * image} if title.endswith(".texture") else {title: image}
    save_figure(panels([row]), "figure.png")
    return Image.open("figure.png")


def draw_demo() -> Image.Image:
    """The upper two of the demo's four rows."""
    _run("rlrp demo")
    figure = Image.open("demo.png")
    return figure.crop((0, 0, figure.width, figure.height // 2))


def _run(command: str) -> None:
    if cli.main(command.partition("#")[0].split()[1:]):
        raise SystemExit(f"{command} failed")


def main(argv: Sequence[str] | None = None) -> None:
    flags, names = argparse.ArgumentParser(description=__doc__), ["demo", *PICTURES]
    flags.add_argument("--only", nargs="+", choices=names, default=names)
    flags.add_argument("--output", type=Path, default=DOCS / "images", metavar="DIR")
    options = flags.parse_args(argv)
    for name in options.only:
        file = options.output.resolve() / f"{name}.jpg"
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            picture = draw_demo() if name == "demo" else draw_example(name)
            picture.convert("RGB").save(file, quality=88, subsampling=0, optimize=True)
        print(file)


if __name__ == "__main__":
    main()
