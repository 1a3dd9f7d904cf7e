"""Run one method on one observation, and measure what it returns."""

import copy
import inspect
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rlrp_torch.comparison.cases import Case, printable
from rlrp_torch.comparison.cells import Score
from rlrp_torch.comparison.entrants import Entrant, Options
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.comparison.journal import Journal
from rlrp_torch.comparison.pictures import strip
from rlrp_torch.metrics import SSIM_WINDOW, part_psnr, psnr, snr, ssim
from rlrp_torch.operators import Identity, Operator, UnsupportedOperatorError
from rlrp_torch.simulation.crop import centre

_WARM_UP_SIZE = 32


class Estimate(NamedTuple):
    restored: Tensor
    cartoon: Tensor | None = None
    texture: Tensor | None = None
    iterations: int | None = None


class Scorer:
    """Scores methods, and looks in the journal first. Failures are tried again in the next run."""

    def __init__(self, journal: Journal, device: torch.device) -> None:
        self.journal, self.device = journal, device
        self._warm: set[str] = set()

    def __call__(
        self, entrant: Entrant, options: Options, case: Case, *, picture: bool = False
    ) -> tuple[Score, bytes | None]:
        key = fingerprint(entrant.name, entrant.key, options, case.key, self.device.type)
        entry = self.journal.get(key)
        if entry is not None and (entry[1] or not picture):
            return Score(**entry[0]), entry[1]
        try:
            estimate, times = self._run(entrant, options, case)
            score = measure(case, estimate, **times)
        except UnsupportedOperatorError as error:
            return Score(status="unsupported", error=printable(error)), None
        except Exception as error:
            cause = printable(" ".join(f"{type(error).__name__}: {error}".split()))
            return Score(status="failed", error=cause), None
        drawn = strip(*estimate[:3]) if picture else None
        self.journal.put(key, entrant.name, asdict(score), drawn)
        return score, drawn

    def _run(
        self, entrant: Entrant, options: Options, case: Case
    ) -> tuple[Estimate, dict[str, Any]]:
        # Copies, so that a method that writes to its arguments cannot spoil them for the next.
        observed = case.observed.to(self.device, copy=True)
        operator = copy.deepcopy(case.operator)
        if isinstance(operator, nn.Module):
            operator.to(self.device)
        with torch.no_grad():
            method = entrant.build(**options)
            if isinstance(method, nn.Module):
                method.to(self.device).eval()
            if entrant.name not in self._warm:  # Imports and first-call set-up are not run time.
                self._warm.add(entrant.name)
                with suppress(Exception):
                    _call(method, centre(observed, _WARM_UP_SIZE), Identity())
            torch.default_generator.manual_seed(int(case.key[:8], 16))
            wall, cpu = self._clocks()
            output = _call(method, observed, operator)
            wall_end, cpu_end = self._clocks()
        times = {"seconds": wall_end - wall, "cpu_seconds": cpu_end - cpu}
        return _as_estimate(output), {**times, "threads": torch.get_num_threads()}

    def _clocks(self) -> tuple[float, float]:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)
        return time.perf_counter(), time.process_time()


def measure(case: Case, estimate: Estimate, **times: Any) -> Score:
    clean, cartoon = case.subject.clean[None], case.subject.cartoon
    for name, part in zip(estimate._fields, estimate[:3], strict=False):
        if part is not None and part.shape != clean.shape:
            raise ValueError(f"{name} has shape {tuple(part.shape)}, not {tuple(clean.shape)}")
        if part is not None and not part.isfinite().all():
            raise ValueError(f"{name} has NaN or infinite pixels")
    alike: dict[str, Any] = {"known": case.subject.known, "channel_axis": 1}
    values = {"snr": snr(clean, estimate.restored, **alike)}
    values["psnr"] = psnr(clean, estimate.restored, peak=1, **alike)
    if min(clean.shape[-2:]) >= SSIM_WINDOW:
        values["ssim"] = ssim(clean, estimate.restored, peak=1, **alike)
    if cartoon is not None and estimate.cartoon is not None and estimate.texture is not None:
        values["cartoon_psnr"] = part_psnr(cartoon[None], estimate.cartoon, peak=1, **alike)
        values["texture_psnr"] = part_psnr(clean - cartoon, estimate.texture, peak=1, **alike)
    numbers: dict[str, Any] = {name: value.item() for name, value in values.items()}
    return Score(iterations=estimate.iterations, **numbers, **times)


def _call(method: Callable[..., Any], observed: Tensor, operator: Operator) -> Any:
    """Pass the operator if the method has a place for it: a plain denoiser has none."""
    function = method.forward if isinstance(method, nn.Module) else method
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        required = parameter.default is parameter.empty and parameter.kind < parameter.KEYWORD_ONLY
        second = position == 1 and (required or parameter.name in ("operator", "physics"))
        if second or parameter.kind == parameter.VAR_POSITIONAL:
            return method(observed, operator)
    return method(observed)


def _as_estimate(output: Any) -> Estimate:
    iterations = getattr(output, "iterations", None)
    if isinstance(output, Tensor):
        parts = [output]
    elif hasattr(output, "cartoon") and hasattr(output, "texture"):
        restored = getattr(output, "restored", output.cartoon + output.texture)
        parts = [restored, output.cartoon, output.texture]
    elif isinstance(output, tuple) and len(output) == 2:
        parts = [output[0] + output[1], *output]
    else:
        raise TypeError(
            "a method must return a Decomposition, (cartoon, texture) or a restored tensor, "
            f"not {type(output).__name__}"
        )
    restored, *split = (torch.as_tensor(part).detach().cpu() for part in parts)
    cartoon, texture = split or (None, None)
    return Estimate(restored, cartoon, texture, None if iterations is None else int(iterations))
