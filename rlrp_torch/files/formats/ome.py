"""The OME-XML of a file that is made from an OME-TIFF. tifffile's own would lose most of it."""

import math
from collections.abc import Iterator, Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

Plane = dict[str, int]  # Its place along Z, C and T.
_TYPES = {"float32": "float", "float64": "double"}


def rewritten(xml: bytes, ifds: Sequence[int], name: str, dtype: np.dtype) -> bytes:
    """Describe a file that holds the pages `ifds` of the file `name`, or b"" if that fails.

    Planes in other files are left out: a reader would fetch them, and mix inputs with results.
    """
    positions = {ifd: position for position, ifd in enumerate(ifds)}
    try:
        root = ElementTree.fromstring(xml)
        space, uuid = root.tag.removesuffix("OME"), root.attrib.pop("UUID", None)
        for element in root.iter():  # Or each would be written with a prefix.
            element.tag = element.tag.removeprefix(space)
        root.set("xmlns", space.strip("{}"))
        for image in root.findall("Image"):
            (pixels,) = image.findall("Pixels")
            held = _planes(pixels, uuid, name, max(ifds) + 1)
            if planes := {positions[ifd]: plane for ifd, plane in held if ifd in positions}:
                _keep_only(pixels, planes)
                pixels.attrib |= {"Type": _TYPES.get(dtype.name, dtype.name), "BigEndian": "false"}
                pixels.attrib.pop("SignificantBits", None)
            else:
                root.remove(image)
    except (ElementTree.ParseError, ValueError):
        return b""
    text = ElementTree.tostring(root, "UTF-8", xml_declaration=True)
    return text if root.findall("Image") else b""


def _planes(pixels: Element, uuid: str | None, name: str, ifds: int) -> Iterator[tuple[int, Plane]]:
    """The IFD and the place of each plane that lies in this file."""
    axes = pixels.get("DimensionOrder", "")[:1:-1]
    shape = [int(pixels.get(f"Size{axis}", 1)) // _samples(pixels, axis) or 1 for axis in axes]
    for data in pixels.findall("TiffData"):
        links = data.findall("UUID")  # A file may have been renamed, so its own UUID comes first.
        if any(x.text != uuid if uuid else x.get("FileName", name) != name for x in links):
            continue
        start = int(np.ravel_multi_index([int(data.get(f"First{a}", 0)) for a in axes], shape))
        count = int(data.get("PlaneCount", data.get("NumPlanes", 0)))
        for step in range(min(count or (1 if data.get("IFD") else ifds), math.prod(shape) - start)):
            place = map(int, np.unravel_index(start + step, shape))
            yield int(data.get("IFD", 0)) + step, dict(zip(axes, place, strict=True))


def _keep_only(pixels: Element, planes: dict[int, Plane]) -> None:
    """Shrink the axes to these planes, and say at which IFD each one is."""
    numbers = {}  # Along each axis, the new place for each old one.
    for axis in "ZCT":
        held = sorted({plane[axis] for plane in planes.values()})
        numbers[axis] = {old: str(new) for new, old in enumerate(held)}
        pixels.set(f"Size{axis}", str(len(held) * _samples(pixels, axis)))
    children = [x for index, x in enumerate(pixels.findall("Channel")) if index in numbers["C"]]
    for ifd, plane in planes.items():
        place = {f"First{axis}": numbers[axis][plane[axis]] for axis in numbers}
        children.append(Element("TiffData", place, IFD=str(ifd), PlaneCount="1"))
    for element in pixels.findall("Plane"):
        place = {f"The{a}": numbers[a].get(int(element.get(f"The{a}", 0)), "") for a in numbers}
        element.attrib |= place
        children += [element] if all(place.values()) else []
    pixels[:] = children


def _samples(pixels: Element, axis: str) -> int:
    """SizeC also counts the samples of a colour plane."""
    channel = pixels.find("Channel") if axis == "C" else None
    return 1 if channel is None else int(channel.get("SamplesPerPixel", 1)) or 1
