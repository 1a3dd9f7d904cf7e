"""What a comparison measured."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import Any, Literal

INPUT = "input"
TRUTH = "truth"


@dataclass(frozen=True, kw_only=True)
class Score:
    """One run of one method. What could not be measured is None."""

    status: Literal["ok", "failed", "unsupported"] = "ok"
    snr: float | None = None
    psnr: float | None = None
    ssim: float | None = None
    cartoon_psnr: float | None = None
    texture_psnr: float | None = None
    iterations: int | None = None
    seconds: float | None = None
    cpu_seconds: float | None = None
    threads: int | None = None
    error: str = ""


@dataclass(frozen=True, kw_only=True)
class Cell(Score):
    degradation: str
    image: str
    seed: int
    method: str


@dataclass(frozen=True, repr=False)
class Cells:
    """Every cell of a comparison, with what its tables need.

    Attributes:
        cells: One for each degradation, image, seed and method.
        closeness: How close each method is to its source, in the order of the rows.
        tuned: The options chosen, by degradation and then by method; {} means the defaults.
        protocol: How the figures were made, in words.
        pictures: PNG files, by (degradation, image) and then by method. They are not stored.
    """

    cells: list[Cell]
    closeness: dict[str, str]
    tuned: dict[str, dict[str, dict[str, Any]]]
    protocol: str
    pictures: dict[tuple[str, str], dict[str, bytes]] = field(default_factory=dict, compare=False)

    @property
    def degradations(self) -> list[str]:
        return list(dict.fromkeys(cell.degradation for cell in self.cells))

    def select(self, **fields: object) -> list[Cell]:
        """The cells with these values, as in `select(method="CLRP", seed=0)`."""
        return [c for c in self.cells if all(getattr(c, key) == fields[key] for key in fields)]

    def mean(self, metric: str = "snr", **fields: object) -> tuple[float, float | None] | None:
        """A metric's mean over the selected cells, and the deviation of that mean between seeds.

        It is None if any of them failed, since a mean over fewer images would flatter the method.
        """
        cells = self.select(**fields)
        by_seed = defaultdict(list)
        for cell in cells:
            if (value := getattr(cell, metric)) is not None:
                by_seed[cell.seed].append(value)
        if not by_seed or any(cell.status != "ok" for cell in cells):
            return None
        means = [fmean(values) for values in by_seed.values()]
        has_spread = len(means) > 1 and all(map(math.isfinite, means))
        return fmean(means), stdev(means) if has_spread else None
