"""Blur kernels that people named, typed or saved."""

import math
import os
import re
from pathlib import Path

import torch
from torch import Tensor

from rlrp_torch._support.atomic import PathLike
from rlrp_torch.files.formats import format_by_content, format_by_suffix, split_variable
from rlrp_torch.files.formats.unread import why_unread
from rlrp_torch.files.images import read_image
from rlrp_torch.files.tables import without_labels
from rlrp_torch.files.text import read_text
from rlrp_torch.operators.kernels import KERNEL_FORMS, is_kernel_name, named_kernel

_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
# A spreadsheet's #N/A or #DIV/0! is a missing number, and no comment.
_IGNORED = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|^sep=.$|[\"'\[\]]", re.MULTILINE)


def blur_kernel(text: PathLike) -> Tensor:
    """The float32 (h, w) kernel, summing to 1, that a name, a file or typed numbers stand for.

    Args:
        text: "mean:SIZE", "gaussian:SIGMA", "disk:RADIUS" or "motion:LENGTH:DEGREES"; a text,
            image, .npy or .mat file, or data.mat:name; or rows such as "1 2 1; 2 4 2; 1 2 1".

    Example:
        >>> rl.blur_kernel("1 2 1")
        tensor([[0.2500, 0.5000, 0.2500]])
    """
    if not isinstance(text, str) or os.path.isfile(split_variable(Path(text))[0]):  # noqa: PTH113
        return read_kernel(text)
    if is_kernel_name(text):
        return named_kernel(text)
    if not is_typed_kernel(text):
        raise ValueError(f"the blur {text}: no such file, and not one of {KERNEL_FORMS}")
    return parse_kernel(text, source="the blur")


def is_typed_kernel(text: str) -> bool:
    """Whether `text` is rows of numbers, and so neither a name nor a file."""
    # Unlike Path.is_file, os.path does not raise if the text is long.
    return not (re.search(r"[a-df-zA-DF-Z]", text) or os.path.isfile(text))  # noqa: PTH113


def read_kernel(path: PathLike) -> Tensor:
    """Read a text, image, .npy or .mat file as a float32 (h, w) kernel that sums to 1."""
    path = Path(path)
    if format_by_content(path) or format_by_suffix(path) or why_unread(split_variable(path)[0]):
        return _normalised(read_image(path, grey=True, missing=0)[0], str(path))
    return parse_kernel(read_text(path), source=str(path), labelled=True)


def parse_kernel(text: str, *, source: str = "the kernel", labelled: bool = False) -> Tensor:
    """Parse rows of numbers as a float32 (h, w) kernel that sums to 1.

    Rows are lines, bracketed lists, or on one line the pieces between semicolons, as in MATLAB.
    With `labelled`, as in a saved table, a header and a column of row numbers may surround them.
    """
    text = re.sub(r"\][ \t]*,?[ \t]*\[", "\n", text.replace("\N{MINUS SIGN}", "-"))
    typed = _IGNORED.sub(" ", text).split("\n")
    lines = [line.strip().rstrip(",; \t") for line in typed]
    rows = [(f"{source}, line {number}", line) for number, line in enumerate(lines, 1) if line]
    if not rows:
        raise ValueError(f"{source} holds no numbers")
    if len(rows) == 1:
        rows = _split_one_line(*rows[0])
    table = [(place, _cells(line)) for place, line in rows]
    table = without_labels(table) if labelled else table
    values = [[_number(cell, place) for cell in cells] for place, cells in table]
    for (place, _), row in zip(table, values, strict=True):
        if len(row) != len(values[0]):
            raise ValueError(f"{place}: a row of {len(row)}, after a row of {len(values[0])}")
    if labelled and len(values) > len(values[0]) > 1 and _ends_in_empty_column(typed):
        size = f"{len(values)} × {len(values[0])}"
        raise ValueError(
            f"{source}: the last column is empty, which leaves a {size} kernel; "
            "fill it in, or delete the separator at the end of each line"
        )
    return _normalised(torch.tensor(values, dtype=torch.float64), source)


def _ends_in_empty_column(lines: list[str]) -> bool:
    """Whether the last row ends in what separates its cells. MATLAB's closing ; does not."""
    last = next(line for line in reversed(lines) if line.strip(",; \t")).rstrip(" ")
    return last[-1] in ",;\t" and last[-1] in last.strip(",; \t")


def _split_one_line(place: str, line: str) -> list[tuple[str, str]]:
    pieces = [piece.strip() for piece in line.split(";")]
    if not all(_DECIMAL_COMMA.fullmatch(piece) or len(_cells(piece)) == 1 for piece in pieces):
        return [(place, piece) for piece in pieces]
    if len(pieces) > 1 and all("," in piece for piece in pieces):
        raise ValueError(
            f"{place}: the commas in {line!r} may be decimal commas or separators; "
            "write decimal points, or separate the numbers of a row by spaces"
        )
    return [(place, line)]


def _cells(line: str) -> list[str]:
    """Commas are decimal where semicolons or spaces already separate the numbers."""
    cells = re.split(r"\s*;\s*|\s+", line)
    if len(cells) > 1 and all(_DECIMAL_COMMA.fullmatch(c) or "," not in c for c in cells):
        return [cell.replace(",", ".") for cell in cells]
    return re.split(r"\s*[,;]\s*|\s+", line)


def _number(cell: str, place: str) -> float:
    numerator, slash, denominator = cell.partition("/")
    try:
        return float(numerator) / (float(denominator) if slash else 1)
    except (ValueError, ZeroDivisionError):
        cause = f"{cell[:20]!r} is not a number" if cell else "a number is missing"
        raise ValueError(f"{place}: {cause}; a kernel holds only numbers and # comments") from None


def _normalised(kernel: Tensor, source: str) -> Tensor:
    total = float(kernel.sum())
    if not 1e-6 * float(kernel.abs().sum()) < total < math.inf:
        raise ValueError(f"{source}: a blur must have a positive, finite sum, not {total:g}")
    return (kernel / total).float()
