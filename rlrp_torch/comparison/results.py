"""The outcome of a comparison, stored and shown."""

import io
import json
import math
from dataclasses import asdict, dataclass
from typing import Any

from rlrp_torch._support.atomic import PathLike
from rlrp_torch._support.checks import check_version
from rlrp_torch.comparison.cells import Cell, CellTable
from rlrp_torch.comparison.page import render
from rlrp_torch.comparison.tables import summary_tables
from rlrp_torch.files.text import read_text

VERSION = 3
_FORMAT = "rlrp-comparison"
_DECIBELS = ("snr", "psnr", "cartoon_psnr", "texture_psnr")


@dataclass(frozen=True, repr=False)
class Results(CellTable):
    """The outcome of `compare`. It prints as Markdown tables, and shows as a page in a notebook."""

    def to_json(self) -> str:
        header = {"format": _FORMAT, "version": VERSION, "protocol": self.protocol}
        content = {**header, "closeness": self.closeness, "tuned": self.tuned, "cells": self.cells}
        # Cell by cell, for `dumps` would hold every token of every cell at once.
        text = io.TextIOWrapper(io.BytesIO(), "ascii", newline="")
        json.dump(content, text, indent=1, allow_nan=False, default=_stored)
        text.seek(0)
        return text.read() + "\n"

    @classmethod
    def load(cls, path: PathLike) -> "Results":
        """Read the results.json of a finished comparison."""
        try:
            content = json.loads(read_text(path))
            check_version(path, {_FORMAT: content["version"]}[content["format"]], VERSION)
            for cell in content["cells"]:
                cell |= {key: float(cell[key]) for key in _DECIBELS if cell[key] is not None}
                own = cell.get("metrics", {})
                own |= {key: float(value) for key, value in own.items() if value is not None}
            cells = [Cell(**cell) for cell in content["cells"]]
            return cls(cells, content["closeness"], content["tuned"], content["protocol"])
        except (json.JSONDecodeError, KeyError, TypeError):
            raise ValueError(f"{path} does not hold the results of a comparison") from None

    def __repr__(self) -> str:
        return "\n".join(table.markdown() for table in summary_tables(self))

    def _repr_html_(self) -> str:
        return render(self, whole_page=False)


def _stored(cell: Cell) -> dict[str, Any]:
    metrics = {key: _spelled(value) for key, value in cell.metrics.items()}
    decibels = {key: _spelled(cell.value(key)) for key in _DECIBELS}
    return asdict(cell) | decibels | {"metrics": metrics}


def _spelled(number: float | None) -> float | str | None:
    """JSON has no infinity, which is what a perfect estimate scores."""
    return number if math.isfinite(number or 0) else str(number)
