"""Text files, as editors and spreadsheets save them."""

import math
from pathlib import Path

from charset_normalizer import from_bytes

from rlrp_torch._support.atomic import PathLike

_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def read_text(path: PathLike) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252. Lines end in "\\n"."""
    content = Path(path).read_bytes()
    # Left to itself, the library ranks by language, and takes a few numbers for Chinese.
    encodings = _WIDE if b"\0" in content else _NARROW
    readings = list(map(str, from_bytes(content, cp_isolation=encodings, threshold=math.inf)))
    if not readings:
        raise ValueError(f"{path} is not text: save it as UTF-8")
    text = min(readings, key=lambda text: len(text) - len(text.encode("ascii", "ignore")))
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
