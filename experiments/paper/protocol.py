"""The paper's degradations and settings, and what is assumed where it gives none."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.manifest import checked_file
from rlrp_torch import baselines

METHODS = ("CLRP", "NYZ", "HKZ", "OMY", "LWC", "PWH", "GAT", "RLRP")

_COMMON = {"boundary": "periodic", "start": "paper", "stop": "change", "tol": 1e-2, "max_iter": 500}
_PPS = {"tau": 0.015, "mu": 0.2, "c": 0.01, "beta": 0.2, "gamma": 1.6}
_PDHG = {"tau": 0.015, "mu": 0.2, "c": 0.02}
_BLUR = {"c": 0.03, "sigma": 0.6, "eta": 0.6}
# The paper gives no c for the mask and no ε for blur: both are those of random sampling.
_RLRP: dict[str, tuple[str, dict[str, Any]]] = {
    "denoise": ("PPS", _PPS),
    "denoise-synthetic": ("PPS", {"tau": 0.1, "mu": 2.0, "c": 0.1, "beta": 2.0, "gamma": 1.3}),
    "mask": ("PDHG", {**_PDHG, "sigma": 0.35, "eta": 0.35, "tol": 2.5e-4}),
    "sampling": ("PDHG", {**_PDHG, "sigma": 0.4, "eta": 0.4}),
    "blur": ("PDHG", {"tau": 1e-5, "mu": 1e-4, **_BLUR}),
    "blur-synthetic": ("PDHG", {"tau": 1e-3, "mu": 0.1, **_BLUR}),
}


@dataclass(frozen=True)
class Group:
    """Images that the paper degrades alike and restores with the settings of one task."""

    images: tuple[str, ...]
    degradation: str
    task: str
    half: bool = True
    grey: bool = False
    clrp_beta: float | None = None

    def method(self, name: str) -> dict[str, Any]:
        changes = {"beta": self.clrp_beta} if name == "CLRP" and self.clrp_beta else {}
        return at_paper_settings(name, self.task, **changes)

    def recipe(self, data: Path | None) -> str:
        return self.degradation.format(
            mask=checked_file(data, "paper/mask3.bmp") if data else "scratches"
        )


def at_paper_settings(method: str, task: str, **changes: Any) -> dict[str, Any]:
    """A row for `compare`. A baseline with no published settings for the task has its defaults."""
    if method == "RLRP":
        solver, options = _RLRP[task]
        options = {**_COMMON, **options, **changes}
        return {"name": method, "method": solver, "options": options, "closeness": "as published"}
    about = baselines.about(method)
    published = about.published.get(task)
    closeness = about.closeness + ("" if published else "; default settings")
    options = {**(published or {}), **changes}
    return {"name": method, "method": method, "options": options, "closeness": closeness}


def printed(table: str) -> dict[tuple[str, str], dict[str, str]]:
    """The figures that the paper prints in a table, by image and method."""
    with Path(__file__).with_name("printed.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["table"] == table]
    return {(row["image"], row["method"]): row for row in rows}
