"""What GDAL and ImageJ record about a TIFF's values, kept true when those values change."""

import re
from dataclasses import dataclass
from xml.etree import ElementTree

_STACK_KEYS = (b"images", b"channels", b"slices", b"frames", b"hyperstack", b"mode")
_CURVE_KEY = re.compile(rb"cf|c\d+|vunit")
_STRAIGHT_LINE = b"0"


@dataclass(frozen=True)
class Change:
    """A written sample s stands for `gain` (s - `zero`) of the input's samples.

    `zero` is None except in a texture, which is a difference and so has none of the input's offset.
    """

    gain: float
    zero: float | None

    def __bool__(self) -> bool:
        return self.gain != 1 or self.zero is not None

    def of_line(self, scale: float, offset: float) -> tuple[float, float]:
        """The scale and offset that give written samples the same physical unit."""
        scale *= self.gain
        return scale, offset if self.zero is None else 0 - scale * self.zero


def gdal_metadata(xml: bytes, bands: int, change: Change) -> bytes:
    """The input's items without its statistics, and with each band's new scale and offset."""
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        root = ElementTree.Element("GDALMetadata")
    lines = {}
    for item in list(root):
        role = item.get("role")
        if change and role in ("scale", "offset"):
            lines[item.get("sample"), role] = float(item.text or "nan")
            root.remove(item)
        elif item.get("name", "").startswith("STATISTICS_"):
            root.remove(item)
    for band in map(str, range(bands if change else 0)):
        line = change.of_line(lines.get((band, "scale"), 1), lines.get((band, "offset"), 0))
        for role, value in zip(("scale", "offset"), line, strict=True) if line != (1, 0) else ():
            item = ElementTree.SubElement(root, "Item", name=role.upper(), sample=band, role=role)
            item.text = repr(float(value))
    return ElementTree.tostring(root, "unicode").encode() if len(root) else b""


def imagej_description(text: bytes, change: Change, *, whole: bool) -> bytes:
    """Without a display range that no longer fits, and without axes unless the stack is `whole`."""
    entries = dict(line.split(b"=", 1) for line in text.splitlines() if b"=" in line)
    dropped = [] if whole else list(_STACK_KEYS)
    if change:
        dropped += [b"min", b"max"]
        if entries.get(b"cf") == _STRAIGHT_LINE:
            line = change.of_line(float(entries.get(b"c1", 1)), float(entries.get(b"c0", 0)))
            entries[b"c1"], entries[b"c0"] = (repr(float(value)).encode() for value in line)
        else:
            dropped += filter(_CURVE_KEY.fullmatch, entries)
    return b"".join(b"%s=%s\n" % entry for entry in entries.items() if entry[0] not in dropped)
