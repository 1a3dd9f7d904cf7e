"""How a file's pages form volumes, and how far apart their voxels lie."""

import math
from pathlib import Path
from typing import NamedTuple

from tifffile import TiffFile, xml2dict

from rlrp_torch.files.formats import format_by_content

Spacing = tuple[float, ...]

# In micrometres, as OME and ImageJ spell them. ImageJ escapes what is not ASCII.
_LENGTHS = {
    **dict.fromkeys(("µm", "μm", "um", "micron", "microns", r"\u00b5m"), 1.0),
    **dict.fromkeys(("å", r"\u00c5", "angstrom"), 1e-4),
    **{"pm": 1e-6, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "in": 25400.0, "inch": 25400.0},
}


class Layout(NamedTuple):
    """The pages in order are an array (before, depth, after), with a volume for each other place.

    Attributes:
        spacing: Along the depth, the rows and the columns, if the file is calibrated.
    """

    before: int
    depth: int
    after: int
    spacing: Spacing | None = None

    def volumes(self) -> list[range]:
        """The pages of each volume, such as one channel at one time."""
        run = self.depth * self.after
        starts = (
            outer * run + inner for outer in range(self.before) for inner in range(self.after)
        )
        return [range(start, start + run, self.after) for start in starts]


def layout_of(path: Path, pages: int, array_shape: tuple[int, ...] | None = None) -> Layout:
    """The depth is the axis Z, or else the last one that is not the channels."""
    if format_by_content(path) != "TIFF":
        sides = [1] if pages == 1 else list(array_shape or [pages])
        counts = [math.prod(sides[: index + 1]) for index in range(len(sides))]
        depth = next(side for side, count in zip(sides, counts, strict=True) if count == pages)
        return Layout(pages // depth, depth, 1)
    with TiffFile(path) as tiff:
        series = tiff.series[0]
        axes = [(axis, side) for axis, side in zip(series.axes, series.shape, strict=True)]
        spacing = _ome_spacing(tiff) if tiff.is_ome else _imagej_spacing(tiff)
        described = tiff.is_ome or tiff.is_imagej
    outer = axes[: series.axes.index("Y")] if "Y" in series.axes else []
    names, sides = "".join(axis for axis, _ in outer), [side for _, side in outer]
    if math.prod(sides) != pages or not outer:
        if described and pages > 1:
            raise ValueError("it holds several images; save each volume in a file of its own")
        return Layout(1, pages, 1)
    at = names.index("Z") if "Z" in names else max(len(names.rstrip("C")) - 1, 0)
    # ImageJ calls the pages of a plain stack channels, but a time is no length.
    spacing = None if names[at] == "T" else spacing
    return Layout(math.prod(sides[:at]), sides[at], math.prod(sides[at + 1 :]), spacing)


def _ome_spacing(tiff: TiffFile) -> Spacing | None:
    image = xml2dict(tiff.ome_metadata or "")["OME"]["Image"]
    pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
    if not all(f"PhysicalSize{axis}" in pixels for axis in "ZYX"):
        return None
    sizes = [float(pixels[f"PhysicalSize{axis}"]) for axis in "ZYX"]
    return _in_one_unit(sizes, [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"])


def _imagej_spacing(tiff: TiffFile) -> Spacing | None:
    stated = tiff.imagej_metadata or {}
    if "unit" not in stated and "spacing" not in stated:
        return None
    across, down = tiff.pages.first.resolution
    sizes = [float(stated.get("spacing", 1)), 1 / down, 1 / across]  # It leaves out a step of 1.
    return _in_one_unit(sizes, [stated.get(f"{a}unit", stated.get("unit")) for a in ("z", "y", "")])


def _in_one_unit(sizes: list[float], units: list[object]) -> Spacing | None:
    if len(set(units)) > 1:
        names = [str(unit).lower() for unit in units]
        if not set(names) <= set(_LENGTHS):
            raise ValueError(f"its axes have the units {', '.join(names)}; pass --spacing")
        sizes = [size * _LENGTHS[name] for size, name in zip(sizes, names, strict=True)]
    # A stack that was taken downwards has a negative step.
    return tuple(map(abs, sizes)) if all(0 < abs(size) < math.inf for size in sizes) else None
