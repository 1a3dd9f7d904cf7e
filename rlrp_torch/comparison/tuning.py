"""Search a method's options on images that are not scored."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from statistics import fmean
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from rlrp_torch.comparison.bench import Observation
from rlrp_torch.comparison.entrants import Entrant, Options
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.comparison.scorer import Scorer
from rlrp_torch.comparison.scoring import Outcome

_RANDOM_TRIALS = 4
_MARGIN = 1e-3  # Rounding noise is no reason to leave the defaults.


def tune(
    entrants: Sequence[Entrant],
    cases: Sequence[Observation],
    scorer: Scorer,
    *,
    trials: int,
    metric: str,
    on_trials: Callable[[int], object],
) -> dict[str, Options]:
    """For each method, the options with the best mean `metric`, or {} if the defaults are best.

    A trial depends on those before it, so the methods take theirs in step, and what is shared out
    is one trial of every method on every image.
    """
    best: dict[str, Options] = {}
    searches: dict[str, _Search] = {}
    with _quiet():
        for entrant in entrants:
            inputs = [entrant.name, entrant.key, entrant.search, [case.key for case in cases]]
            key = fingerprint("tuning", *inputs, trials, metric, scorer.device_type)
            if (entry := scorer.journal.get(key)) is not None:
                best[entrant.name] = entry[0]
                on_trials(trials)
            else:
                searches[key] = _Search(entrant, metric)
        for _ in range(trials):
            for search in searches.values():
                options = search.ask()
                for case in cases:
                    scorer.request(search.entrant, options, case, search.hear)
            scorer.workers.run()
            for search in searches.values():
                search.end_trial()
            on_trials(len(searches))
    for key, search in searches.items():
        best[search.entrant.name] = search.best()
        if all(value is not None for _, value in search.tried):
            scorer.journal.put(key, search.entrant.name, search.best())
    return {entrant.name: best[entrant.name] for entrant in entrants}


class _Search:
    """The trials of one method, of which the first is the method as it was given.

    A Gaussian process proposes the rest, because it needs far fewer of them than Optuna's default
    sampler. It is seeded, so an interrupted search proposes the same options again and finds their
    scores in the journal.
    """

    def __init__(self, entrant: Entrant, metric: str) -> None:
        self.entrant, self.metric = entrant, metric
        self.tried: list[tuple[Options, float | None]] = []
        self._space = {option: _distribution(*span) for option, span in entrant.search.items()}
        sampler = optuna.samplers.GPSampler(seed=0, n_startup_trials=_RANDOM_TRIALS)
        self._study = optuna.create_study(direction="maximize", sampler=sampler)
        self._trial: optuna.Trial | None = None
        self._options: Options = {}
        self._values: list[Any] = []

    def ask(self) -> Options:
        if self.tried:
            self._trial = self._study.ask(self._space)
            self._options = {name: _rounded(value) for name, value in self._trial.params.items()}
        elif _start_is_in_range(self.entrant):
            self._study.enqueue_trial({name: self.entrant.start[name] for name in self._space})
            self._trial = self._study.ask(self._space)
        return self._options

    def hear(self, outcome: Outcome) -> None:
        self._values.append(getattr(outcome[0], self.metric))

    def end_trial(self) -> None:
        # The sum in `fmean` is exact, so the order in which the scores came does not matter.
        quality = None if None in self._values else fmean(self._values)
        self.tried.append((self._options, quality))
        self._values = []
        if self._trial is not None:
            _tell(self._study, self._trial, quality)

    def best(self) -> Options:
        best: Options = {}
        record = -math.inf
        for options, value in self.tried:
            if value is not None and value > record + _MARGIN:
                best, record = options, value
        return best


def _distribution(low: float, high: float) -> BaseDistribution:
    if isinstance(low, int) and isinstance(high, int):
        return IntDistribution(low, high)
    return FloatDistribution(low, high, log=low > 0)


def _start_is_in_range(entrant: Entrant) -> bool:
    return all(
        isinstance(value := entrant.start.get(option), int | float) and low <= value <= high
        for option, (low, high) in entrant.search.items()
    )


def _rounded(value: float) -> float:
    return value if isinstance(value, int) else float(f"{value:.3g}")


def _tell(study: optuna.Study, trial: optuna.Trial, value: float | None) -> None:
    if value is None:
        # A sampler ignores failed trials, and would propose the same point for ever.
        value = min((t.value for t in study.trials if t.value is not None), default=None)
    study.tell(trial, value, state=optuna.trial.TrialState.FAIL if value is None else None)


@contextmanager
def _quiet() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Poor trial settings are expected not to converge.
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
