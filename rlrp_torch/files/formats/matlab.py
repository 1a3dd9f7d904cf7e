"""MATLAB files up to version 7: (H, W), (H, W, C), or a stack with more axes behind."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from rlrp_torch.files.formats import split_variable
from rlrp_torch.files.picture import Limits, Pages, Picture, on_demand

_NO_ARRAYS = ("char", "cell", "struct", "object", "function", "opaque")
_STEP = re.compile(r"\.(\w+)|[{(](\d+)[})]")  # To a field, a cell, or one of several structs.
_NAMES_LISTED = 8


def read(path: Path, name: str, limits: Limits) -> Pages:
    """The variable that `path` names, or else the file's only matrix."""
    file, wanted = split_variable(path)
    listed = scipy.io.whosmat(file)
    shapes = {top: shape for top, shape, _ in listed}
    found = _arrays(listed, 2) or _arrays(listed, 1)
    wanted = wanted or (found[0] if len(found) == 1 else "")
    if (shape := shapes.get(re.split(r"\W", wanted)[0])) is None:
        sizes = [f"{top} ({' × '.join(map(str, shape))})" for top, shape in shapes.items()]
        held = ", ".join(sizes[:_NAMES_LISTED]) + ", ..." * (len(sizes) > _NAMES_LISTED)
        example = f"{file.name}:{found[0] if found else 'name.field'}"
        raise ValueError(f"it holds {held or 'nothing'}; name one matrix, as in {example}")
    limits.check(*(math.prod(axes) for axes in (shape[:2], shape[2:3], shape[3:])))
    # Only `mat_dtype` tells doubles from the small integers that MATLAB packs them in, but it
    # would drop an imaginary part.
    _load(file, wanted, mat_dtype=False)
    array = np.atleast_3d(_load(file, wanted, mat_dtype=True))
    stack = array.reshape(*array.shape[:3], -1, order="F")
    white = 1 if array.itemsize > 2 else None
    return on_demand(
        stack.shape[3], lambda i: Picture.from_samples(stack[..., i], white=white, has_alpha=False)
    )


def holds_one_image(path: Path) -> bool:
    """Whether a file that was merely found in a folder can be read without naming a variable."""
    try:
        return len(_arrays(scipy.io.whosmat(path), 2)) == 1
    except Exception:  # A damaged file is listed, and fails when it is read.
        return True


def _arrays(listed: list[Any], axes: int) -> list[str]:
    """The names of the numeric variables of which so many sides are longer than 1."""
    shapes = {top: shape for top, shape, kind in listed if kind not in _NO_ARRAYS}
    return [top for top, shape in shapes.items() if sum(n > 1 for n in shape[:2]) >= axes]


def _load(file: Path, wanted: str, *, mat_dtype: bool) -> Any:
    top = re.split(r"\W", wanted)[0]
    value = scipy.io.loadmat(file, variable_names=[top], mat_dtype=mat_dtype)[top]
    try:
        for field, number in _STEP.findall(wanted):
            value = value[field] if field else value.ravel("F")[int(number) - 1 : int(number)]
            value = value.item() if value.dtype.kind == "O" else value
    except (ValueError, IndexError):
        raise ValueError(f"it holds no {wanted}") from None
    if value.dtype.kind not in "biuf" or not math.prod(value.shape):
        raise ValueError(f"{wanted} is no array of numbers, or holds complex ones")
    return value.toarray() if scipy.sparse.issparse(value) else value
