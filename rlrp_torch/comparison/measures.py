"""What is measured of a method's result: the built-in scores, and a user's own."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from torch import Tensor

from rlrp_torch._support.imports import import_object
from rlrp_torch.comparison.cases import Case, printable
from rlrp_torch.comparison.cells import Cell, Score
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.metrics import SSIM_WINDOW, part_psnr, psnr, snr, ssim


class ScoredParts(NamedTuple):
    restored: Tensor
    cartoon: Tensor | None = None
    texture: Tensor | None = None
    iterations: int | None = None


class Metric(NamedTuple):
    """A user's measure `function(parts, truth)`, and the fingerprint of its code."""

    function: Callable[[Any, Any], Any]
    key: str


def named_metrics(metrics: Any) -> dict[str, Metric]:
    """Accept a mapping from names to functions or import paths, a list of them, or one."""
    if not isinstance(metrics, Mapping):
        listed = metrics if isinstance(metrics, list | tuple) else [metrics] if metrics else []
        pairs = [(None, each) for each in listed]
    else:
        pairs = list(metrics.items())
    found: dict[str, Metric] = {}
    taken = {"closeness", *(field.name for field in fields(Cell))}
    for name, given in pairs:
        function = import_object(given) if isinstance(given, str) else given
        if not callable(function):
            raise ValueError(f"a metric is a function (parts, truth) or its path, not {given!r}")
        title = printable(name or getattr(function, "__name__", type(function).__name__))
        if title in taken or title in found:
            raise ValueError(f"two columns would be called {title!r}: give the metric another name")
        found[title] = Metric(function, fingerprint(function))
    return found


def measure(
    case: Case, estimate: ScoredParts, metrics: Mapping[str, Metric] | None = None, **times: Any
) -> Score:
    subject = case.subject
    clean, known = subject.clean[None], subject.known
    for name, part in zip(estimate._fields, estimate[:3], strict=False):
        if part is not None and part.shape != clean.shape:
            raise ValueError(f"{name} has shape {tuple(part.shape)}, not {tuple(clean.shape)}")
        if part is not None and not part.isfinite().all():
            raise ValueError(f"{name} has NaN or infinite pixels")
    cartoon = None if subject.cartoon is None else subject.cartoon[None]
    truth = ScoredParts(clean, cartoon, None if cartoon is None else clean - cartoon)
    alike: dict[str, Any] = {"known": known, "channel_axis": 1}
    windowed = min(clean.shape[-2:]) >= SSIM_WINDOW
    values = {"snr": snr(clean, estimate.restored, **alike)}
    values["psnr"] = psnr(clean, estimate.restored, peak=1, **alike)
    if windowed:
        values["ssim"] = ssim(clean, estimate.restored, peak=1, **alike)
    for name in ("cartoon", "texture"):
        true, part = getattr(truth, name), getattr(estimate, name)
        if true is not None and part is not None:
            values[f"{name}_psnr"] = part_psnr(true, part, peak=1, **alike)
            if windowed:
                # Either part may hold a constant. A texture is judged as it is shown, about grey.
                level = _mean(true, known) if name == "cartoon" else 0.5
                shifted = (each - _mean(each, known) + level for each in (true, part))
                values[f"{name}_ssim"] = ssim(*shifted, peak=1, **alike)
    numbers: dict[str, Any] = {name: value.item() for name, value in values.items()}
    if estimate.cartoon is not None and estimate.texture is not None:
        numbers["correlation"] = _correlation(estimate.cartoon, estimate.texture, known)
    own = {name: _own(name, each, case, estimate, truth) for name, each in (metrics or {}).items()}
    return Score(iterations=estimate.iterations, metrics=own, **numbers, **times)


def _mean(images: Tensor, known: Tensor | None) -> Tensor:
    """Of each channel."""
    images = images if known is None else images.where(known, math.nan)
    return images.nanmean((-2, -1), keepdim=True).nan_to_num()


def _correlation(cartoon: Tensor, texture: Tensor, known: Tensor | None) -> float | None:
    """The size of Pearson's coefficient, or None if a part is flat."""
    u, v = (part.double() - _mean(part.double(), known) for part in (cartoon, texture))
    if known is not None:
        u, v = u * known, v * known
    scale = float(u.norm() * v.norm())
    return abs(float((u * v).sum())) / scale if scale else None


class _LackingError(AttributeError):
    """A metric asked for a part that this method or this image does not have."""


class _Images:
    """Gives a metric copies, so that it cannot spoil them for the next."""

    def __init__(self, **images: Tensor | None) -> None:
        self._images = images

    def __getattr__(self, name: str) -> Tensor:
        images: dict[str, Tensor | None] = self.__dict__.get("_images", {})
        if name not in images:
            raise AttributeError(f"there is no {name}, only {', '.join(images)}")
        if (image := images[name]) is None:
            raise _LackingError(name)
        return image.clone()


def _own(
    name: str, metric: Metric, case: Case, parts: ScoredParts, truth: ScoredParts
) -> float | None:
    shown = [dict(zip(ScoredParts._fields, each[:3], strict=False)) for each in (parts, truth)]
    shown[1] |= {"clean": truth.restored, "observed": case.observed}
    try:
        value = metric.function(*(_Images(**images) for images in shown))
        return None if value is None or math.isnan(float(value)) else float(value)
    except _LackingError:
        return None
    except Exception as error:
        raise ValueError(f"the metric {name} failed: {type(error).__name__}: {error}") from error
