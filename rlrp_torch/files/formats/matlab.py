"""MATLAB files up to version 7: (H, W), (H, W, C), or a stack with more axes behind."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from rlrp_torch.files.formats import split_variable
from rlrp_torch.files.pages import Pages, on_demand
from rlrp_torch.files.picture import Limits, Picture, check_size

_NO_ARRAYS = ("char", "cell", "struct", "object", "function", "opaque")
_NAMES_LISTED = 8


def read(path: Path, name: str, limits: Limits) -> Pages:
    """The variable that `path` names, or else the file's only matrix."""
    file, wanted = split_variable(path)
    shapes = {top: shape for top, shape, _ in scipy.io.whosmat(file) if _leads_to(top, wanted)}
    for shape in shapes.values():
        pixels, bands, pages = (math.prod(axes) or 1 for axes in (shape[:2], shape[2:3], shape[3:]))
        check_size(pixels, limits, bands, pages)
    # Only `mat_dtype` tells doubles from the small integers that MATLAB packs them in, but it
    # would drop an imaginary part.
    arrays = dict(_arrays(scipy.io.loadmat(file, variable_names=list(shapes) or None)))
    chosen = _choice(arrays, wanted, file)
    if arrays.pop(chosen).dtype.kind == "c":
        raise ValueError(f"{chosen} holds complex numbers")
    del arrays
    tops = [top for top in shapes if _leads_to(top, chosen)]
    array = dict(_arrays(scipy.io.loadmat(file, variable_names=tops, mat_dtype=True)))[chosen]
    array = np.atleast_3d(array.toarray() if scipy.sparse.issparse(array) else array)
    stack = array.reshape(*array.shape[:3], -1, order="F")
    white = 1 if array.itemsize > 2 else None
    return on_demand(
        stack.shape[3], lambda i: Picture.from_samples(stack[..., i], white=white, has_alpha=False)
    )


def holds_one_image(path: Path) -> bool:
    """Whether a file that was merely found in a folder can be read without naming a variable."""
    try:
        listed = scipy.io.whosmat(path)
    except Exception:  # A damaged file is listed, and fails when it is read.
        return True
    return sum(kind not in _NO_ARRAYS and min(shape[:2]) > 1 for _, shape, kind in listed) == 1


def _leads_to(top: str, wanted: str | None) -> bool:
    return wanted is None or wanted == top or wanted.startswith((f"{top}.", f"{top}{{", f"{top}("))


def _arrays(variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Every numeric array, also inside cells and structs, by the name that MATLAB gives it."""
    for name, value in variables.items():
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.kind in "biufc":
            yield name, value
        elif value.dtype.kind == "O":
            cells = enumerate(value.ravel("F"), 1)
            yield from _arrays({f"{name}{{{number}}}": cell for number, cell in cells})
        elif value.dtype.names:
            for number, record in enumerate(value.ravel("F"), 1):
                start = name if value.size == 1 else f"{name}({number})"
                yield from _arrays({f"{start}.{key}": record[key] for key in value.dtype.names})


def _choice(arrays: dict[str, Any], wanted: str | None, file: Path) -> str:
    if wanted is not None and wanted in arrays and math.prod(arrays[wanted].shape):
        return wanted
    found = [name for name, array in arrays.items() if min(array.shape[:2]) > 1]
    found = found or [name for name, array in arrays.items() if math.prod(array.shape) > 1]
    if not found:
        raise ValueError("it holds no numeric matrix")
    outermost = [name for name in found if name.isidentifier()] or found
    if wanted is None and len(outermost) == 1:
        return outermost[0]
    sizes = [f"{name} ({' × '.join(map(str, arrays[name].shape))})" for name in found]
    listed = ", ".join(sizes[:_NAMES_LISTED]) + (", ..." if len(sizes) > _NAMES_LISTED else "")
    lack = "" if wanted is None else f"no matrix {wanted}, but "
    raise ValueError(f"it holds {lack}{listed}; name one, as in {file.name}:{found[0]}")
