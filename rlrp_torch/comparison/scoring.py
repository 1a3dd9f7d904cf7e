"""Run one method on one observation, and measure what it returns."""

import copy
import inspect
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from rlrp_torch.comparison.cases import Case, printable
from rlrp_torch.comparison.cells import Score
from rlrp_torch.comparison.entrants import Entrant, Options
from rlrp_torch.comparison.measures import Metric, ScoredParts, measure
from rlrp_torch.comparison.pictures import strip
from rlrp_torch.operators import Identity, Operator, UnsupportedOperatorError
from rlrp_torch.simulation.crop import centre

Outcome = tuple[Score, bytes | None]  # With the strip of its pictures, if that was asked for.

_WARM_UP_SIZE = 32


class Runner:
    """Runs methods on one device. It builds a module once, and gives each run a fresh copy."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._built: dict[str, tuple[Options, nn.Module]] = {}
        self._warm: set[str] = set()

    def __call__(
        self, entrant: Entrant, options: Options, case: Case
    ) -> tuple[ScoredParts, dict[str, Any]]:
        # Copies, so that a method that writes to its arguments cannot spoil them for the next.
        observed = case.observed.to(self.device, copy=True)
        operator = copy.deepcopy(case.operator)
        if isinstance(operator, nn.Module):
            operator.to(self.device)
        with torch.no_grad():
            if entrant.name not in self._warm:  # Imports and first-call set-up are not run time.
                self._warm.add(entrant.name)
                with suppress(Exception):
                    _call(
                        self._fresh(entrant, options), centre(observed, _WARM_UP_SIZE), Identity()
                    )
            method = self._fresh(entrant, options)
            torch.default_generator.manual_seed(int(case.key[:8], 16))
            wall, cpu = self._clocks()
            output = _call(method, observed, operator)
            wall_end, cpu_end = self._clocks()
        times = {"seconds": wall_end - wall, "cpu_seconds": cpu_end - cpu}
        return _as_estimate(output), {**times, "threads": torch.get_num_threads()}

    def _fresh(self, entrant: Entrant, options: Options) -> Callable[..., Any]:
        """What a method learns from one image must not reach the next, whichever that is."""
        built_with, module = self._built.get(entrant.name, (None, None))
        if module is not None and built_with == options:
            with suppress(Exception):  # One that cannot be copied is built again.
                return copy.deepcopy(module)
        torch.default_generator.manual_seed(0)  # A class may draw its weights at random.
        method: Callable[..., Any] = entrant.build(**options)
        if isinstance(method, nn.Module):
            method.to(self.device).eval()
            with suppress(Exception):
                self._built[entrant.name] = options, copy.deepcopy(method)
        return method

    def _clocks(self) -> tuple[float, float]:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)
        return time.perf_counter(), time.process_time()


def scored(
    case: Case,
    run: Callable[[], tuple[ScoredParts, dict[str, Any]]],
    metrics: Mapping[str, Metric],
    picture: bool,
) -> Outcome:
    """Measure the estimate that `run` gives with its times. An exception is a failed cell."""
    try:
        estimate, times = run()
        score = measure(case, estimate, metrics, **times)
    except UnsupportedOperatorError as error:
        return Score(status="unsupported", error=printable(error)), None
    except Exception as error:
        cause = printable(" ".join(f"{type(error).__name__}: {error}".split()))
        return Score(status="failed", error=cause), None
    return score, strip(*estimate[:3], size=None) if picture else None


def _call(method: Callable[..., Any], observed: Tensor, operator: Operator) -> Any:
    """Pass the operator if the method has a place for it: a plain denoiser has none."""
    function = method.forward if isinstance(method, nn.Module) else method
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        required = parameter.default is parameter.empty and parameter.kind < parameter.KEYWORD_ONLY
        second = position == 1 and (required or parameter.name in ("operator", "physics"))
        if second or parameter.kind == parameter.VAR_POSITIONAL:
            return method(observed, operator)
    return method(observed)


def _as_estimate(output: Any) -> ScoredParts:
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
    return ScoredParts(restored, cartoon, texture, None if iterations is None else int(iterations))
