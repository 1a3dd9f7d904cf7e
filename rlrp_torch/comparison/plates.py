"""A paper's qualitative figures: every method's parts of one image, each with a zoomed inset."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor
from torch.nn import functional as F

from rlrp_torch.comparison.cells import INPUT, TRUTH, CellTable, Plate
from rlrp_torch.comparison.pictures import TEXTURE_GAIN, panels_of
from rlrp_torch.comparison.tables import caption

_ROWS = ("restored", "cartoon", f"texture × {TEXTURE_GAIN}")
_MOST_COLUMNS = 6
_PANEL, _GAP, _TITLE, _LABEL = 1.7, 0.04, 0.36, 0.2  # Inches, for a panel's longer side.
_INSET, _ZOOM = 0.42, 3  # An inset's share of the shorter side, and how much it enlarges.
_MARK = "#ff2d55"
_LEAST_DPI, _MOST_DPI = 200, 600


class Zoom(NamedTuple):
    """The centre of an inset, and its side, in pixels from the top left of the scored image."""

    x: int
    y: int
    side: int | None = None


def parse_zoom(zoom: Any) -> Zoom:
    words = re.split(r"[\s,]+", zoom.strip()) if isinstance(zoom, str) else zoom
    numbers = list(map(str, words)) if isinstance(words, list | tuple) else []
    if len(numbers) not in (2, 3) or not all(map(str.isdecimal, numbers)) or numbers[2:] == ["0"]:
        raise ValueError(f"zoom is X,Y or X,Y,SIDE in whole pixels, not {zoom!r}")
    return Zoom(*map(int, numbers))


def zooms_by_image(zoom: Any, sizes: Mapping[str, tuple[int, int]]) -> dict[str, Zoom]:
    """Accept one place for all the images that are shown, or a mapping from some of their names."""
    given = zoom if isinstance(zoom, Mapping) else dict.fromkeys(sizes, zoom)
    zooms = {str(name): parse_zoom(place) for name, place in given.items() if place is not None}
    for name, (x, y, _) in zooms.items():
        if name not in sizes:
            raise ValueError(f"zoom names {name}, but the images shown are {', '.join(sizes)}")
        height, width = sizes[name]
        if x >= width or y >= height:
            raise ValueError(f"zoom {x},{y} lies outside {name}, {width} wide and {height} high")
    return zooms


def plate_figure(results: CellTable, degradation: str, image: str) -> Figure:
    """A column for the input, the truth and each method, and a row for each part."""
    plate = results.plates[degradation, image]
    columns = _columns(plate)
    box = _box(plate, columns)
    names = list(columns)
    count = -(-len(names) // _MOST_COLUMNS)
    across = -(-len(names) // count)
    bands = [names[start : start + across] for start in range(0, len(names), across)]
    rows = [sorted({row for name in band for row in columns[name]}) for band in bands]
    tall, wide = (_PANEL * side / max(plate.size) for side in plate.size)
    cell = max(wide, 0.7 * _PANEL) + _GAP  # Titles need room above a narrow image too.
    width = _LABEL + across * cell
    height = sum(_TITLE + len(each) * (tall + _GAP) for each in rows)
    dpi = min(max(max(plate.size) / _PANEL, _LEAST_DPI), _MOST_DPI)
    figure = Figure((width, height), dpi=dpi, facecolor="white")

    def write(x: float, y: float, text: str, **style: Any) -> None:
        place = x / width, y / height
        figure.text(*place, text, ha="center", va="center", size=8, parse_math=False, **style)

    top = height
    for band, shown in zip(bands, rows, strict=True):
        lefts = [_LABEL + index * cell + (cell - _GAP - wide) / 2 for index in range(len(band))]
        for name, left in zip(band, lefts, strict=True):
            title = name if len(name) <= 24 else f"…{name[-23:]}"
            score = caption(results, degradation, image, name)
            write(left + wide / 2, top - _TITLE / 2, f"{title}\n{score or ' '}")
        top -= _TITLE
        for row in shown:
            write(_LABEL / 2, top - tall / 2, _ROWS[row], rotation=90)
            for name, left in zip(band, lefts, strict=True):
                if row in columns[name]:
                    frame = (left / width, (top - tall) / height, wide / width, tall / height)
                    _draw(figure.add_axes(frame), columns[name][row], box)
            top -= tall + _GAP
    return figure


def _columns(plate: Plate) -> dict[str, dict[int, Tensor]]:
    """Each column's panels by their row. Nothing has restored a clean image, so it shows parts."""
    order = sorted(plate.strips, key=lambda name: (name != INPUT, name != TRUTH))
    columns = {name: dict(enumerate(panels_of(plate.strips[name], plate.size))) for name in order}
    if plate.is_clean and any(len(panels) > 1 for panels in columns.values()):
        if len(columns[TRUTH]) == 1:
            del columns[TRUTH]
        for panels in columns.values():
            panels.setdefault(1, panels[0])
            del panels[0]
    return columns


def _box(plate: Plate, columns: dict[str, dict[int, Tensor]]) -> tuple[int, int, int]:
    """The left, top and side of what is enlarged: as asked, or where the results differ most."""
    height, width = plate.size
    x, y, side = plate.zoom or (None, None, None)
    side = min(side or max(round(min(plate.size) * _INSET / _ZOOM), 1), height, width)
    if x is not None and y is not None:
        left, top = x - side // 2, y - side // 2
        return min(max(left, 0), width - side), min(max(top, 0), height - side), side
    spread = torch.zeros(height, width)
    results = [panels for name, panels in columns.items() if name != INPUT]
    for row in range(len(_ROWS)):
        rivals = [panels[row].float().mean(-1) for panels in results if row in panels]
        if len(rivals) > 1:
            spread += torch.stack(rivals).var(0)
    if not spread.any():  # There is one result, which can only differ from the input.
        first, *_, last = (next(iter(each.values())).float() for each in [*columns.values()] * 2)
        spread = (first - last).square().mean(-1)
    step = max(side // 4, 1)
    windows = F.avg_pool2d(spread[None], side, step)[0]
    top, left = divmod(int(windows.argmax()), windows.shape[1])
    return step * left, step * top, side


def _draw(axes: Axes, panel: Tensor, box: tuple[int, int, int]) -> None:
    """The inset lies in the corner that is furthest from what it shows."""
    (left, top, side), (height, width) = box, panel.shape[:2]
    size = _INSET * min(height, width)
    x = 0 if 2 * left + side > width else width - size
    y = 0 if 2 * top + side > height else height - size
    detail = panel[top : top + side, left : left + side]
    for pixels, extent in ((panel, (0, width, height, 0)), (detail, (x, x + size, y + size, y))):
        axes.imshow(pixels.numpy(), extent=extent, interpolation="none", aspect="auto")
    for corner, length in (((left, top), side), ((x, y), size)):
        axes.add_patch(
            Rectangle(corner, length, length, fill=False, ec=_MARK, lw=0.8, clip_on=False)
        )
    axes.set(xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
