"""A comparison written as YAML. Its keys are the arguments of `compare`."""

import difflib
from typing import Any

from rlrp_torch import _stored
from rlrp_torch._support.atomic import PathLike
from rlrp_torch._support.checks import check_version
from rlrp_torch.files.configs import Keys, read_yaml, unquoted

VERSION = 1
_TEXT, _NUMBER, _FLAG = ((str,), "text"), ((int,), "a whole number"), ((bool,), "true or false")
_NAMES = (str, list), "text or a list"
_ROWS = (str, list, dict), "text, a list or a mapping"
_KINDS: dict[str, tuple[tuple[type, ...], str]] = {
    **dict.fromkeys(("methods", "degradations", "metrics", "zoom"), _ROWS),
    **dict.fromkeys(("images", "tune_on", "redo"), _NAMES),
    **dict.fromkeys(("output", "cartoons", "tune_for", "device"), _TEXT),
    **dict.fromkeys(("seeds", "size", "trials", "pictures", "max_pixels"), _NUMBER),
    **dict.fromkeys(("nodata", "white"), ((int, float), "a number")),
    **dict.fromkeys(("grey", "progress"), _FLAG),
    "version": ((int, str), "a whole number"),
}


def read_config(path: PathLike) -> dict[str, Any]:
    content = _stored.with_present_names(read_yaml(path, _is_text))
    if not isinstance(content, dict):
        raise ValueError(f"{path} must map keys such as methods and images to their values")
    check_version(path, content.get("version") or VERSION, VERSION)
    for key, value in content.items():
        if key not in _KINDS:
            nearest = difflib.get_close_matches(str(key), _KINDS, 1)
            advice = f"did you mean {nearest[0]}?" if nearest else f"use {', '.join(_KINDS)}"
            raise ValueError(f"{path}: unknown key {key!r}; {advice}")
        types, wording = _KINDS[key]
        if str not in types:
            content[key] = value = unquoted(value)
        if value is not None and type(value) not in types:
            raise ValueError(f"{path}: {key} must be {wording}, not {value!r}")
    return {k: value for k, value in content.items() if k != "version" and value not in (None, "")}


def _is_text(keys: Keys) -> bool:
    """Names and paths are text, even if they look like numbers."""
    if keys[:1] == ("methods",):
        return not {"options", "search"} & set(keys)
    return len(keys) == 1 and _KINDS.get(keys[0]) in (_TEXT, _NAMES, _ROWS)
