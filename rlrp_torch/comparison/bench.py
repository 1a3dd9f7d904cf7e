"""What a comparison asks of a worker: to read an image, degrade it, and run a method on it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from rlrp_torch._support.devices import choose_device
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.comparison.cases import Case, Degrade, Entry, Versions, observe
from rlrp_torch.comparison.cells import INPUT, TRUTH, Plate, Score
from rlrp_torch.comparison.entrants import Options, entrants
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.comparison.measures import ScoredParts, measure, named_metrics
from rlrp_torch.comparison.pictures import strip
from rlrp_torch.comparison.published import PublishedPictures
from rlrp_torch.comparison.scoring import Outcome, Runner, scored
from rlrp_torch.files.reading import Reading
from rlrp_torch.simulation.degradation import Degradation

# Two machines may round an observation differently, which can also tip a few quantised values.
_SAMPLES, _ROUNDING, _MOST_TIPPED = 256, 1e-4, 0.02
Identity = tuple[str, list[float]]  # An observation's key, and a sample of its values.


class Listing(NamedTuple):
    """What is kept of an image after its first reading."""

    name: str
    page: int
    origin: str
    size: tuple[int, int]
    has_cartoon: bool


class Draw(NamedTuple):
    """All that any process needs to make one observation. If `shown`, pictures are drawn of it."""

    entry: Entry
    listing: Listing
    degradation: str
    seed: int
    shown: bool = False


class Observation(NamedTuple):
    """A draw that some process has made."""

    draw: Draw
    key: str
    sample: list[float]


class Opening(NamedTuple):
    """An observation, with the rows that need no run: the input, and folders of results."""

    identity: Identity
    outcomes: dict[str, Outcome]
    plate: Plate | None


class Bench:
    """The methods and measures of a comparison, and the one image that is being worked on.

    It is pickled as the user described it, so each worker loads models and code for itself.
    """

    def __init__(
        self,
        methods: Any,
        metrics: Any,
        recipes: Mapping[str, Degrade],
        reading: Reading,
        size: int | None,
        device: str | torch.device,
        *,
        for_split: bool,
    ) -> None:
        self.recipes, self.reading, self.size, self.device = recipes, reading, size, device
        self._described = methods, metrics, for_split
        # A function's fingerprint may change on its way to a worker, so it is taken here.
        self._recipe_keys = {
            name: None if isinstance(recipe, Degradation) else fingerprint(recipe)
            for name, recipe in recipes.items()
        }
        self._published: dict[tuple[str, str], PublishedPictures] = {}
        self._load()
        self._file_keys = {name: row.file_key for name, row in self.rows.items()}

    def _load(self) -> None:
        methods, metrics, for_split = self._described
        self.metrics = named_metrics(metrics)
        torch.default_generator.manual_seed(0)  # A class may draw its weights at random.
        self.rows = {row.name: row for row in entrants(methods, for_split=for_split)}
        self._runner: Runner | None = None
        self._read: dict[tuple[str, str], Versions] = {}
        self._cases: dict[tuple[object, ...], dict[str, Case]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("metrics", "rows", "_runner", "_read", "_cases"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._load()
        for name, row in self.rows.items():
            if row.file_key != self._file_keys[name]:
                raise ValueError(
                    f"a worker finds another file for {name} than this run began with: "
                    "if it was changed, start the run again"
                )

    def find_published(self, images: Sequence[str]) -> None:
        only = len(self.recipes) == 1
        for row, degradation in itertools.product(self.rows.values(), self.recipes):
            if row.is_folder:
                self._published[row.name, degradation] = PublishedPictures(
                    row.build(), degradation, images, self.reading, only=only
                )

    @property
    def runner(self) -> Runner:
        """Only a process that runs methods needs to have the device."""
        self._runner = self._runner or Runner(choose_device(self.device))
        return self._runner

    def device_type(self) -> str:
        return self.runner.device.type

    def survey(self, entry: Entry) -> list[Listing]:
        """Each page that has something to score."""
        versions, listings = self._versions(entry), []
        for page in range(len(versions[0])):
            subject = entry.subject(versions, page, self.size)
            if subject.known is None or subject.known.any():
                _, height, width = subject.clean.shape
                size, has_cartoon = (height, width), subject.cartoon is not None
                listings.append(Listing(subject.name, page, subject.origin, size, has_cartoon))
            else:
                warn_caller(f"skipped {subject.name}: none of the pixels to score is known")
        return listings

    def identify(self, draw: Draw) -> Identity:
        case = self._case(draw)
        return case.key, _sample(case).tolist()

    def open(self, draw: Draw) -> Opening:
        case, plate = self._case(draw), None
        outcomes = {INPUT: self._untouched(case, draw.shown)}
        for (name, degradation), folder in self._published.items():
            if degradation == draw.degradation:
                outcomes[name] = folder.outcome(case, self.metrics, draw.shown)
        if draw.shown:
            clean, cartoon = case.subject.clean, case.subject.cartoon
            truth = strip(clean, cartoon, None if cartoon is None else clean - cartoon, None)
            plate = Plate({TRUTH: truth}, draw.listing.size, case.is_clean, None)
        return Opening(self.identify(draw), outcomes, plate)

    def score(self, name: str, options: Options, seen: Observation) -> Outcome:
        draw, case = seen.draw, self._case(seen.draw)
        if case.key != seen.key and not _is_alike(_sample(case), torch.tensor(seen.sample)):
            raise ValueError(
                f"two workers made different observations of {draw.listing.name}: a degradation "
                "must draw all its noise from its seed, and no image may change during a run"
            )
        run = partial(self.runner, self.rows[name], options, replace(case, key=seen.key))
        return scored(case, run, self.metrics if draw.entry.is_scored else {}, draw.shown)

    def _versions(self, entry: Entry) -> Versions:
        if (key := (entry.purpose, entry.name)) not in self._read:
            self._read.clear()
            self._read[key] = entry.read(self.reading)
        return self._read[key]

    def _case(self, draw: Draw) -> Case:
        """The last observation is kept for the next method, and those for tuning for each trial."""
        entry, name, recipe = draw.entry, draw.listing.name, draw.degradation
        if (
            group := (recipe, name, draw.seed) if entry.is_scored else (recipe,)
        ) not in self._cases:
            self._cases = {group: {}}
        cases = self._cases[group]
        if name not in cases:
            subject = entry.subject(self._versions(entry), draw.listing.page, self.size)
            cases[name] = observe(
                subject, self.recipes[recipe], draw.seed, self._recipe_keys[recipe]
            )
        return cases[name]

    def _untouched(self, case: Case, shown: bool) -> Outcome:
        """The observation's own score. A metric that cannot work raises here, at once."""
        observed = case.observed
        if observed.shape[1:] != case.subject.clean.shape or not observed.isfinite().all():
            return Score(status="unsupported"), None
        score = measure(case, ScoredParts(observed), self.metrics)
        return score, strip(observed, size=None) if shown else None


def _sample(case: Case) -> torch.Tensor:
    values = case.observed.detach().flatten()
    return values[:: max(len(values) // _SAMPLES, 1)].real.float()


def _is_alike(first: torch.Tensor, second: torch.Tensor) -> bool:
    if first.shape != second.shape:
        return False
    close = torch.isclose(first, second, _ROUNDING, _ROUNDING, equal_nan=True)
    return bool((~close).sum() <= _MOST_TIPPED * len(close))
