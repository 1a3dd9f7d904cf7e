"""The OME-XML of a file that is made from an OME-TIFF."""

import math
from collections.abc import Iterator
from xml.dom.minidom import Element, parseString
from xml.parsers.expat import ExpatError

import numpy as np

Plane = dict[str, int]  # Its place along Z, C and T.


def rewritten(xml: bytes, ifds: list[int], name: str, dtype: np.dtype, *, rescaled: bool) -> bytes:
    """Describe a file that holds the pages `ifds` of the file `name`, or b"" if that fails.

    Planes in other files are left out: a reader would fetch them, and mix inputs with results.
    """
    try:
        document = parseString(xml)
        root = document.documentElement
        assert root is not None
        positions = {ifd: position for position, ifd in enumerate(ifds)}
        for image in _children(root, "Image"):
            (pixels,) = _children(image, "Pixels")
            held = _planes(pixels, root.getAttribute("UUID"), name, max(ifds) + 1)
            planes = {positions[ifd]: plane for ifd, plane in held if ifd in positions}
            if planes:
                _keep_only(pixels, planes)
                _set_type(pixels, dtype, rescaled=rescaled)
            else:
                root.removeChild(image)
    except (ExpatError, ValueError, IndexError):
        return b""
    if root.hasAttribute("UUID"):
        root.removeAttribute("UUID")
    return document.toxml("UTF-8") if _children(root, "Image") else b""


def _planes(pixels: Element, uuid: str, name: str, pages: int) -> Iterator[tuple[int, Plane]]:
    """The IFD and the place of each plane that lies in this file."""
    axes = pixels.getAttribute("DimensionOrder")[:1:-1]
    shape = [_size(pixels, axis) for axis in axes]
    for data in _children(pixels, "TiffData"):
        if not all(_is_own(link, uuid, name) for link in _children(data, "UUID")):
            continue
        start = int(np.ravel_multi_index([_number(data, f"First{axis}") for axis in axes], shape))
        count = _number(data, "PlaneCount") or _number(data, "NumPlanes")
        count = count or (1 if data.hasAttribute("IFD") else pages)
        for step in range(min(count, math.prod(shape) - start)):
            place = map(int, np.unravel_index(start + step, shape))
            yield _number(data, "IFD") + step, dict(zip(axes, place, strict=True))


def _is_own(link: Element, uuid: str, name: str) -> bool:
    if uuid:  # A file may have been renamed.
        return uuid in link.toxml()
    return link.getAttribute("FileName").lower() in ("", name.lower())


def _keep_only(pixels: Element, planes: dict[int, Plane]) -> None:
    """Shrink the axes to these planes, and say at which IFD each one is."""
    held = {axis: sorted({plane[axis] for plane in planes.values()}) for axis in "ZCT"}
    renumbered = {axis: {old: new for new, old in enumerate(held[axis])} for axis in held}
    for axis, places in held.items():
        samples = _number(pixels, f"Size{axis}") // _size(pixels, axis)
        pixels.setAttribute(f"Size{axis}", str(len(places) * samples))
    for index, channel in enumerate(_children(pixels, "Channel")):
        if index not in held["C"]:
            pixels.removeChild(channel)
    for element in _children(pixels, "Plane"):
        place = {axis: renumbered[axis].get(_number(element, f"The{axis}")) for axis in held}
        for axis, index_along in place.items():
            element.setAttribute(f"The{axis}", str(index_along))
        if None in place.values():
            pixels.removeChild(element)
    former = _children(pixels, "TiffData")
    for ifd, plane in planes.items():
        data = former[0].cloneNode(False)
        assert data is not None
        data.setAttribute("IFD", str(ifd))
        data.setAttribute("NumPlanes" if data.hasAttribute("NumPlanes") else "PlaneCount", "1")
        for axis in held:
            data.setAttribute(f"First{axis}", str(renumbered[axis][plane[axis]]))
        pixels.insertBefore(data, former[0])
    for data in former:
        pixels.removeChild(data)


def _set_type(pixels: Element, dtype: np.dtype, *, rescaled: bool) -> None:
    pixels.setAttribute(
        "Type", {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name)
    )
    if pixels.hasAttribute("BigEndian"):
        pixels.setAttribute("BigEndian", "false")
    if (dtype.kind == "f" or rescaled) and pixels.hasAttribute("SignificantBits"):
        pixels.removeAttribute("SignificantBits")


def _size(pixels: Element, axis: str) -> int:
    """In planes. SizeC also counts the samples of a colour plane."""
    channels = _children(pixels, "Channel") if axis == "C" else []
    samples = _number(channels[0], "SamplesPerPixel") if channels else 1
    return max(_number(pixels, f"Size{axis}") // (samples or 1), 1)


def _number(element: Element, attribute: str) -> int:
    return int(element.getAttribute(attribute) or 0)


def _children(parent: Element, name: str) -> list[Element]:
    nodes = parent.childNodes
    return [node for node in nodes if isinstance(node, Element) and node.localName == name]
