"""Images side by side. Drawn without pyplot, so with no window and no global state."""

import math
from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional as F

from rlrp_torch._support.atomic import PathLike, atomic_path
from rlrp_torch.solvers.result import display_range

# In pixels of the figure.
LONGEST_PANEL = 1024
_DPI = 100
_GAP = 10
_TITLE = 34
_SMALLEST_PANEL = 256
_INSIDE = 1e-6
_INK = "#24292f"


def panels(
    rows: Sequence[Mapping[str, Tensor]], *, labels: Sequence[str] = (), side: int = 512
) -> Figure:
    """A grid of titled images, each (H, W) or (C, H, W) in [0, 1]. `labels` name the rows.

    Images up to `side` pixels long are drawn pixel for pixel, or enlarged by a whole factor,
    because resampling a texture makes patterns of its own. Longer ones are reduced.
    """
    shown = [{title: _shown(image, side) for title, image in row.items()} for row in rows]
    heights = [max(image.shape[0] for image in row.values()) for row in shown]
    cell = max(_SMALLEST_PANEL, *(image.shape[1] for row in shown for image in row.values()))
    margin = _TITLE if labels else _GAP
    width = margin + max(map(len, shown)) * (cell + _GAP)
    height = sum(heights) + len(shown) * _TITLE + _GAP
    figure = Figure((width / _DPI, height / _DPI), dpi=_DPI, facecolor="white")

    def write(text: str, x: float, y: float, *, label: bool = False) -> None:
        style = {"rotation": 90, "weight": "bold"} if label else {}
        artist = figure.text(x / width, y / height, text, ha="center", va="center", size=11)
        artist.update({"color": _INK, "parse_math": False, **style})

    top = height
    for index, row in enumerate(shown):
        top -= _TITLE
        for column, (title, image) in enumerate(row.items()):
            centre = margin + column * (cell + _GAP) + cell // 2
            tall, wide = image.shape[:2]
            left, bottom = centre - wide // 2, top - tall
            # Just inside whole pixels: Matplotlib before 3.11 rounds a size up, and resamples.
            box = (left + _INSIDE, bottom + _INSIDE, wide - 2 * _INSIDE, tall - 2 * _INSIDE)
            axes = figure.add_axes(
                (box[0] / width, box[1] / height, box[2] / width, box[3] / height)
            )
            axes.imshow(image.numpy(), interpolation="nearest", aspect="auto")
            axes.set_axis_off()
            write(title, centre, top + 0.4 * _TITLE)
        if labels:
            write(labels[index], margin / 2, top - heights[index] / 2, label=True)
        top -= heights[index]
    return figure


def decomposition_row(observed: Tensor, cartoon: Tensor, texture: Tensor) -> dict[str, Tensor]:
    """The four panels of one image. Data that does not fill [0, 1] is stretched. NaN is black."""
    observed, cartoon, texture = (_reduced(x, LONGEST_PANEL) for x in (observed, cartoon, texture))
    restored = cartoon + texture
    low, high = display_range(restored)
    row = {"input": observed, "restored": restored, "cartoon": cartoon}
    row = {title: (image - low) / (high - low) for title, image in row.items()}
    return row | {"texture, stretched": texture_view(texture)}


def texture_view(texture: Tensor) -> Tensor:
    """A signed texture about mid-grey, stretched until 1 % of it is beyond black or white."""
    size = texture.detach().abs().flatten().float().cpu()
    size = size[size.isfinite()] if size.isfinite().any() else torch.zeros(1)
    reach = float(size.kthvalue(math.ceil(0.99 * len(size))).values) or float(size.max()) or 1.0
    return 0.5 + texture / (2 * reach)


def save_figure(figure: Figure, path: PathLike, *, overwrite: bool = False) -> None:
    with atomic_path(path, overwrite=overwrite) as temporary:
        figure.savefig(temporary, dpi="figure")


def _reduced(image: Tensor, side: int) -> Tensor:
    """An image as (C, H, W) on the CPU, no longer than `side`. Of bands, the first is shown."""
    planes = image.detach().float().cpu().reshape(-1, *image.shape[-2:])
    planes = planes if len(planes) == 3 else planes[:1]
    scale = min(side / max(planes.shape[1:]), 1)
    height, width = (max(1, round(length * scale)) for length in planes.shape[1:])
    # Scattered voids must not blank every pixel that they are averaged into.
    known = planes.isfinite()
    total = F.adaptive_avg_pool2d(planes.where(known, 0), (height, width))
    return total / F.adaptive_avg_pool2d(known.float(), (height, width))


def _shown(image: Tensor, side: int) -> Tensor:
    """An image as (H, W, 3) bytes, at the size at which it is drawn."""
    levels = (255 * _reduced(image, side).nan_to_num().clamp(0, 1)).round().to(torch.uint8)
    factor = max(_SMALLEST_PANEL // max(levels.shape[1:]), 1)
    levels = levels.repeat_interleave(factor, 1).repeat_interleave(factor, 2)
    return levels.expand(3, -1, -1).permute(1, 2, 0)
