"""Text and YAML files, as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from rlrp_torch._support.atomic import PathLike

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Text copied from a web page is spaced with these. One inside a word may belong to a file's name.
_SPACES = "[\u00a0\u2000-\u200a\u202f\u3000]"
_ODD_SPACE = re.compile(rf"(?<![^\s:,\-\[{{]){_SPACES}|{_SPACES}(?![^\s#:,\]}}])")


def read_text(path: PathLike) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Lines end in "\\n"."""
    content = Path(path).read_bytes()
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not Unicode text; save it as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_yaml(path: PathLike) -> Any:
    """Read plain YAML data. `1e-3` is a number, and a key given twice is an error."""
    try:
        return yaml.load(_ODD_SPACE.sub(" ", read_text(path)), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line}: not valid YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None


def unquoted(text: Any) -> Any:
    """The number, truth value or nothing that a quoted text spells, or else what was given."""
    if not isinstance(text, str):
        return text
    try:
        value = yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError):
        return text
    return value if value is None or isinstance(value, int | float) else text


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:  # UTF-16 with no mark, starting with an ASCII character.
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8"


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


# PyYAML follows YAML 1.1, where a float needs both a dot and a sign in its exponent.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)
