"""YAML as people type it, within limits."""

import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from rlrp_torch._support.atomic import PathLike
from rlrp_torch._support.limits import LONGEST_YAML, MOST_NESTING
from rlrp_torch.files.text import read_text

Keys = tuple[str, ...]

# Text copied from a web page is spaced with these. One inside a word may belong to a file's name.
_SPACES = "[\u00a0\u2000-\u200a\u202f\u3000]"
_ODD_SPACE = re.compile(rf"(?<![^\s:,\-\[{{]){_SPACES}|{_SPACES}(?![^\s#:,\]}}])")
_RECIPE_KEY = re.compile(r"(?:[\d.]+\*)?([a-z]+)=|")
_TAG = "tag:yaml.org,2002:"
_TOO_DEEP = f"it is nested past the limit of {MOST_NESTING} levels, or an alias lies inside itself"
_TOO_LONG = f"with its aliases written out, it is past the limit of {LONGEST_YAML:,} characters"


def read_yaml(path: PathLike, is_text: Callable[[Keys], bool] = lambda keys: False) -> Any:
    """Read plain YAML data. `1e-3` and `010` are decimal numbers, and dates and times are text.

    Where `is_text` accepts the keys that lead to a value, that stays as it was typed, as do the
    items of a list and the keys of a mapping there.
    """
    if Path(path).stat().st_size > LONGEST_YAML:
        raise ValueError(f"{path} is past the limit of {LONGEST_YAML:,} bytes for YAML")
    try:
        return parse_yaml(_ODD_SPACE.sub(" ", read_text(path)), is_text)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line}: not valid YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    except RefusedYAMLError as error:
        raise ValueError(f"{path}: {error}") from None


def parse_yaml(text: str, is_text: Callable[[Keys], bool] = lambda keys: False) -> Any:
    """The same from a string. Raises yaml's errors, or RefusedYAMLError."""
    loader = _Loader(text)
    try:
        root = loader.get_single_node()
    except RecursionError:
        raise RefusedYAMLError(_TOO_DEEP) from None
    if root is None:
        return None
    _review(root, is_text, (), 1, LONGEST_YAML)
    return loader.construct_document(root)


def unquoted(text: Any) -> Any:
    """The number, truth value or nothing that a quoted text spells, or else what was given."""
    if not isinstance(text, str):
        return text
    try:
        value = parse_yaml(text)
    except (yaml.YAMLError, RefusedYAMLError, ValueError):
        return text
    return value if value is None or isinstance(value, int | float) else text


class RefusedYAMLError(Exception):
    """Valid YAML that is ambiguous or past a limit. jsonargparse would swallow a ValueError."""


def _review(
    node: yaml.Node, is_text: Callable[[Keys], bool], keys: Keys, depth: int, room: int
) -> int:
    """Check a node with its aliases written out, mark its text, and give the room that is left."""
    if depth > MOST_NESTING:
        raise RefusedYAMLError(_TOO_DEEP)
    if room < 0:
        raise RefusedYAMLError(_TOO_LONG)
    if isinstance(node, yaml.ScalarNode):
        if node.tag not in (f"{_TAG}null", f"{_TAG}merge") and is_text(keys):
            node.tag = f"{_TAG}str"
        return room - len(node.value) - 1
    if isinstance(node, yaml.SequenceNode):
        _check_commas(node)
        children = [(item, keys) for item in node.value]
    else:
        _check_keys(node)
        children = [(key, keys) for key, _ in node.value]
        for key, value in node.value:
            named = isinstance(key, yaml.ScalarNode) and key.tag != f"{_TAG}merge"
            children.append((value, (*keys, key.value) if named else keys))
    for child, child_keys in children:
        room = _review(child, is_text, child_keys, depth + 1, room)
    return room - 1


def _check_keys(mapping: yaml.Node) -> None:
    seen = set()
    for key in (key for key, _ in mapping.value if isinstance(key, yaml.ScalarNode)):
        if key.value in seen:
            line = key.start_mark.line + 1
            raise RefusedYAMLError(f"line {line}: the key {key.value!r} is given twice")
        seen.add(key.value)


def _check_commas(items: yaml.SequenceNode) -> None:
    """In [cauchy:0.1,keep=0.5] the comma may be the list's or the degradation's."""
    for left, right in pairwise(items.value):
        if right.start_mark.index != left.end_mark.index + 1:
            continue
        if not all(isinstance(x, yaml.ScalarNode) and x.style is None for x in (left, right)):
            continue
        if len({_RECIPE_KEY.match(x.value)[1] for x in (left, right)}) == 2:  # type: ignore[index]
            raise RefusedYAMLError(
                f"line {left.start_mark.line + 1}: {left.value},{right.value} may be one item of "
                "the list or two; quote it for one, or put a space after the comma for two"
            )


class _Loader(yaml.SafeLoader):
    """PyYAML follows YAML 1.1, where 1:30 is 90, 010 is 8 and 1e-3 is text."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        is_time = kind is yaml.ScalarNode and (":" in value or tag == f"{_TAG}timestamp")
        return f"{_TAG}str" if is_time else tag

    def construct_decimal(self, node: yaml.ScalarNode) -> int:
        return int(node.value) if node.value.lstrip("+-").isdecimal() else int(node.value, 0)


_Loader.add_constructor(f"{_TAG}int", _Loader.construct_decimal)
_Loader.add_implicit_resolver(f"{_TAG}int", re.compile(r"[-+]?\d+$"), "-+0")
_Loader.add_implicit_resolver(
    f"{_TAG}float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"), "-+.0123456789"
)
