"""What a comparison measured."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import Any, Literal, NamedTuple

from scipy.special import stdtrit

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
    cartoon_ssim: float | None = None
    texture_ssim: float | None = None
    correlation: float | None = None
    iterations: int | None = None
    seconds: float | None = None
    cpu_seconds: float | None = None
    threads: int | None = None
    beside_others: bool = False  # Whether a worker took the times, perhaps beside other work.
    error: str = ""
    metrics: dict[str, float | None] = field(default_factory=dict, hash=False)  # A user's own.

    def value(self, metric: str) -> Any:
        """A built-in measure, or one of the user's own."""
        return self.metrics[metric] if metric in self.metrics else getattr(self, metric, None)


@dataclass(frozen=True, kw_only=True)
class Cell(Score):
    degradation: str
    image: str
    seed: int
    method: str


class Lead(NamedTuple):
    """By how much one method beats another, from their differences on each image.

    Attributes:
        mean: The mean difference.
        margin: Half the width of its 95 % confidence interval, by Student's t. None for one image.
        wins: On how many images the first method is ahead.
        images: How many images were compared.
    """

    mean: float
    margin: float | None
    wins: int
    images: int

    def __str__(self) -> str:
        return f"{self.mean:.2f}" + ("" if self.margin is None else f" ± {self.margin:.2f}")


class Plate(NamedTuple):
    """The whole pictures of one observation, as PNG files by method, and where to zoom in."""

    strips: dict[str, bytes]
    size: tuple[int, int]
    is_clean: bool
    zoom: tuple[int, int, int | None] | None


@dataclass(frozen=True, repr=False)
class CellTable:
    """Every cell of a comparison, with what its tables need.

    Attributes:
        cells: One for each degradation, image, seed and method.
        closeness: How close each method is to its source, in the order of the rows.
        tuned: The options chosen, by degradation and then by method; {} means the defaults.
        protocol: How the figures were made, in words.
        pictures: PNG files, by (degradation, image) and then by method. They are not stored.
        plates: The same uncropped, for the figures.
    """

    cells: list[Cell]
    closeness: dict[str, str]
    tuned: dict[str, dict[str, dict[str, Any]]]
    protocol: str
    pictures: dict[tuple[str, str], dict[str, bytes]] = field(default_factory=dict, compare=False)
    plates: dict[tuple[str, str], Plate] = field(default_factory=dict, compare=False, kw_only=True)

    @property
    def own_metrics(self) -> list[str]:
        return list(dict.fromkeys(name for cell in self.cells for name in cell.metrics))

    @property
    def degradations(self) -> list[str]:
        return list(dict.fromkeys(cell.degradation for cell in self.cells))

    def select(self, **fields: object) -> list[Cell]:
        """The cells with these values, as in `select(method="CLRP", seed=0)`."""
        cells = list(self.cells)
        for key, value in fields.items():
            cells = [cell for cell in cells if getattr(cell, key) == value]
        return cells

    def mean(self, metric: str = "snr", **fields: object) -> tuple[float, float | None] | None:
        """A metric's mean over the selected cells, and the deviation of that mean between seeds.

        It is None if any of them failed, or lacks a score that another method has there, since a
        mean over fewer images could flatter the method.
        """
        self._check_metric(metric)
        cells = self.select(**fields)
        by_seed = defaultdict(list)
        for cell in cells:
            if (value := cell.value(metric)) is not None:
                by_seed[cell.seed].append(value)
        if not by_seed or any(cell.status != "ok" for cell in cells):
            return None
        gaps = {(c.degradation, c.image, c.seed) for c in cells if c.value(metric) is None}
        scored = (
            (c.degradation, c.image, c.seed) for c in self.cells if c.value(metric) is not None
        )
        if "method" in fields and gaps and not gaps.isdisjoint(scored):
            return None
        means = [fmean(values) for values in by_seed.values()]
        has_spread = len(means) > 1 and all(map(math.isfinite, means))
        return fmean(means), stdev(means) if has_spread else None

    def is_clean(self, degradation: str) -> bool:
        """Whether the observations are the images themselves."""
        return {c.snr for c in self.select(degradation=degradation, method=INPUT)} == {math.inf}

    def lead(self, method: str, over: str, metric: str = "snr", **fields: object) -> Lead | None:
        """The lead of one method over another in the selected cells.

        An image counts once, with its mean over seeds and degradations: more draws of the noise
        say nothing about other images. It is None if a cell failed, or has no finite score.
        """
        self._check_metric(metric)
        for name in (method, over):
            if name not in self.closeness:
                raise ValueError(
                    f"there is no row {name!r}: choose from {', '.join(self.closeness)}"
                )
        first, second = (self._by_image(metric, method=name, **fields) for name in (method, over))
        if not first or first.keys() != second.keys():
            return None
        differences = [first[image] - second[image] for image in first]
        if not all(map(math.isfinite, differences)):
            return None
        count, margin = len(differences), None
        if count > 1:
            margin = float(stdtrit(count - 1, 0.975)) * stdev(differences) / math.sqrt(count)
        return Lead(fmean(differences), margin, sum(gain > 0 for gain in differences), count)

    def _check_metric(self, metric: str) -> None:
        if metric not in Score.__dataclass_fields__ and metric not in self.own_metrics:
            raise ValueError(f"there is no metric {metric!r}")

    def _by_image(self, metric: str, **fields: object) -> dict[str, float]:
        values = defaultdict(list)
        for cell in self.select(**fields):
            if cell.status != "ok":
                return {}
            if (value := cell.value(metric)) is not None:
                values[cell.image].append(value)
        return {image: fmean(scores) for image, scores in values.items()}
