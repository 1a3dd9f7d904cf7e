"""Search a method's options on images that are not scored."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from statistics import fmean

import optuna
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from rlrp_torch.comparison.cases import Case
from rlrp_torch.comparison.entrants import Entrant, Options
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.comparison.scoring import Scorer

_RANDOM_TRIALS = 4
_MARGIN = 1e-3  # Rounding noise is no reason to leave the defaults.


def tune(
    entrant: Entrant,
    cases: Sequence[Case],
    scorer: Scorer,
    *,
    trials: int,
    metric: str,
    on_trial: Callable[[], object],
) -> Options:
    """The options with the best mean `metric` in `trials` tries, or {} if the defaults are best.

    The first try is the method as it was given. A Gaussian process proposes the rest, because it
    needs far fewer of them than Optuna's default sampler. It is seeded, so an interrupted search
    proposes the same options again and finds their scores in the journal.
    """
    inputs = [entrant.name, entrant.key, entrant.search, [case.key for case in cases]]
    key = fingerprint("tuning", *inputs, trials, metric, scorer.device.type)
    if (entry := scorer.journal.get(key)) is not None:
        return entry[0]

    def quality(options: Options) -> float | None:
        values = [getattr(scorer(entrant, options, case)[0], metric) for case in cases]
        on_trial()
        return None if None in values else fmean(values)

    space = {option: _distribution(*span) for option, span in entrant.search.items()}
    tried: list[tuple[Options, float | None]] = [({}, quality({}))]
    with _quiet():
        sampler = optuna.samplers.GPSampler(seed=0, n_startup_trials=_RANDOM_TRIALS)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        if _start_is_in_range(entrant):
            study.enqueue_trial({option: entrant.start[option] for option in space})
            _tell(study, study.ask(space), tried[0][1])
        for _ in range(trials - 1):
            trial = study.ask(space)
            options = {option: _rounded(value) for option, value in trial.params.items()}
            tried.append((options, quality(options)))
            _tell(study, trial, tried[-1][1])

    best: Options = {}
    record = -math.inf
    for options, value in tried:
        if value is not None and value > record + _MARGIN:
            best, record = options, value
    if all(value is not None for _, value in tried):
        scorer.journal.put(key, entrant.name, best)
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
