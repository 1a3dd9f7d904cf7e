"""The comparison itself."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from rlrp_torch._support.atomic import PathLike, locked
from rlrp_torch._support.checks import check_count
from rlrp_torch._support.devices import choose_device
from rlrp_torch._support.limits import MOST_DRAWS
from rlrp_torch.comparison.cases import (
    Case,
    Images,
    Subject,
    load_subjects,
    named_degradations,
    observe,
)
from rlrp_torch.comparison.cells import INPUT, TRUTH, Cell, Plate, Score
from rlrp_torch.comparison.entrants import entrants
from rlrp_torch.comparison.journal import Journal
from rlrp_torch.comparison.measures import Metric, ScoredParts, measure, named_metrics
from rlrp_torch.comparison.pictures import cropped, strip
from rlrp_torch.comparison.plates import Zoom, zooms_by_image
from rlrp_torch.comparison.published import PublishedPictures
from rlrp_torch.comparison.report import JOURNAL, claim, write_report
from rlrp_torch.comparison.results import Results
from rlrp_torch.comparison.scoring import Outcome, Scorer
from rlrp_torch.comparison.tuning import tune
from rlrp_torch.files.formats import MAX_PIXELS
from rlrp_torch.files.reading import Reading
from rlrp_torch.simulation.units import white_for

TUNING_METRICS = ("snr", "ssim", "cartoon_psnr")
DEFAULT_IMAGES = ("camera", "brick", "synthetic:2")


def compare(
    methods: Any,
    images: Images = DEFAULT_IMAGES,
    degradations: Any = "student-t:0.1",
    *,
    output: PathLike | None = None,
    seeds: int = 1,
    size: int | None = None,
    grey: bool = False,
    cartoons: PathLike | None = None,
    nodata: float | None = None,
    white: float | None = None,
    max_pixels: int = MAX_PIXELS,
    tune_on: Images | None = None,
    trials: int = 20,
    tune_for: str = "snr",
    metrics: Any = None,
    pictures: int = 4,
    zoom: Any = None,
    redo: Sequence[str] = (),
    device: str | torch.device = "cpu",
    progress: bool = True,
) -> Results:
    """Score every method on the same observations of every image. See docs/comparing.md.

    Args:
        methods: A list of methods, or a mapping from a row's name to each. A method is a name,
            a model file, an import path, a module, a class, a function or a folder of results; or a
            mapping with the keys method, name, options, search and closeness.
        images: Files, folders, names of bundled images and "synthetic:COUNT"; or a mapping from
            names to tensors, arrays or PIL images, or to pairs (image, true cartoon). Each page of
            a stack is an image.
        degradations: One recipe such as "cauchy:0.05,keep=0.4", a list, or a mapping from names.
            A function (image, seed) -> (observed, operator) is a recipe too.
        output: A folder for the reports and the journal. A second run into it computes only what
            is new or has changed. Reports that were edited, or that hold other results, move to
            OUTPUT/earlier/.
        seeds: How many observations to draw of each image.
        size: Use only the central square of this side.
        grey: Read files as grey.
        cartoons: A folder with the true cartoon of each file, under the same name.
        nodata: The stored value that marks a void, for files that do not say so themselves.
        white: The value that is white in floats. By default it is supposed from their values.
        max_pixels: Refuse a larger file.
        tune_on: Other images, on which each method's options are searched for each degradation.
        trials: How many settings each method may try there.
        tune_for: What the search maximises: "snr", "ssim" or "cartoon_psnr".
        metrics: Measures of your own: a mapping from a column's name to a function
            (parts, truth) -> number, or to its import path.
        pictures: How many of the images the page shows, and OUTPUT/figures/ has figures of.
        zoom: The centre of the figures' insets as (x, y), or (x, y, side); or a mapping from an
            image's name to that. By default it is where the methods differ most.
        redo: Names of rows to compute again, although the journal has them.
        device: Where the methods run.
        progress: Show a progress bar on a terminal.

    Example:
        >>> results = rl.compare(["median"], "camera", size=32, progress=False)
    """
    check_count("seeds", seeds, most=MOST_DRAWS)
    check_count("trials", trials, most=MOST_DRAWS)
    check_count("pictures", pictures, least=0)
    if size is not None:
        check_count("size", size)
    redo = [redo] if isinstance(redo, str) else redo
    device, recipes = choose_device(device), named_degradations(degradations)
    reading: dict[str, Any] = {"size": size, "grey": grey, "cartoons": cartoons}
    reading["reading"] = files = Reading(nodata, white_for(recipes.values(), white), max_pixels)
    subjects, held_out = load_subjects(images, purpose="scoring", **reading), []
    if tune_on is not None:
        reading["cartoons"] = cartoons if tune_for == "cartoon_psnr" else None
        held_out = load_subjects(tune_on, purpose="tuning", **reading)
        _check_tuning(subjects, held_out, tune_for)
    own = named_metrics(metrics)
    zooms = zooms_by_image(zoom, {s.name: s.clean.shape[1:] for s in subjects[:pictures]})
    for degrade in recipes.values():  # A missing mask file should not wait for its turn.
        observe(subjects[0], degrade, 0)

    with torch.random.fork_rng(devices=[]), ExitStack() as held:
        torch.default_generator.manual_seed(0)  # A class may draw its weights at random.
        rows = entrants(methods, for_split=tune_for == "cartoon_psnr")
        tunable = [row for row in rows if row.search and held_out]
        closeness = {INPUT: "the observation", **{row.name: row.closeness for row in rows}}
        if unknown := set(redo) - closeness.keys():
            raise ValueError(f"cannot redo {min(unknown)!r}: the rows are {', '.join(closeness)}")
        only = len(recipes) == 1
        folders = {
            (row.name, degradation): PublishedPictures(
                row.build(), degradation, subjects, files, only=only
            )
            for row, degradation in itertools.product(rows, recipes)
            if row.is_folder
        }
        results = Results([], closeness, {}, "")
        steps = len(recipes) * (len(tunable) * trials + len(rows) * len(subjects) * seeds)
        if output is not None:
            held.enter_context(locked(Path(output, JOURNAL), wait=False))
        with (
            closing(Journal(None if output is None else claim(Path(output)))) as journal,
            tqdm(total=steps, unit="run", disable=None if progress else True, leave=False) as bar,
        ):
            for name in redo:
                journal.forget(name)
            scorer = Scorer(journal, device)
            for degradation, degrade in recipes.items():
                cases = [observe(subject, degrade, 0) for subject in held_out]
                for row in tunable:
                    bar.set_description(f"tuning {row.name}")
                    done = bar.n + trials
                    results.tuned.setdefault(degradation, {})[row.name] = tune(
                        row, cases, scorer, trials=trials, metric=tune_for, on_trial=bar.update
                    )
                    bar.update(done - bar.n)
                for (index, subject), seed in itertools.product(enumerate(subjects), range(seeds)):
                    bar.set_description(subject.name)
                    case, shown = observe(subject, degrade, seed), seed == 0 and index < pictures
                    outcomes = {INPUT: _untouched(case, own, shown)}
                    for row in rows:
                        if row.is_folder:
                            outcome = folders[row.name, degradation].outcome(case, own, shown)
                        else:
                            options = results.tuned.get(degradation, {}).get(row.name, {})
                            outcome = scorer(row, options, case, picture=shown, metrics=own)
                        outcomes[row.name] = outcome
                    _add_cells(results, outcomes, degradation, subject.name, seed)
                    if shown:
                        _add_pictures(results, outcomes, degradation, case, zooms.get(subject.name))
                    bar.update(len(rows))

        protocol = _protocol(results, len(subjects), seeds, size, device)
        if tunable:
            protocol += (
                f" Every method with options to search had {_count(trials, 'trial')} for the best "
                f"{tune_for} on {_count(len(held_out), 'other image')}."
            )
        results = replace(results, protocol=protocol)
        if output is not None:
            write_report(results, Path(output))
    return results


def _untouched(case: Case, metrics: Mapping[str, Metric], shown: bool) -> Outcome:
    """The observation's own score. A metric that cannot work raises here, at the first image."""
    observed = case.observed
    if observed.shape[1:] != case.subject.clean.shape or not observed.isfinite().all():
        return Score(status="unsupported"), None
    return measure(case, ScoredParts(observed), metrics), strip(
        observed, size=None
    ) if shown else None


def _add_cells(
    results: Results, outcomes: dict[str, Outcome], degradation: str, image: str, seed: int
) -> None:
    results.cells.extend(
        Cell(degradation=degradation, image=image, seed=seed, method=method, **asdict(score))
        for method, (score, _) in outcomes.items()
    )


def _add_pictures(
    results: Results, outcomes: dict[str, Outcome], degradation: str, case: Case, zoom: Zoom | None
) -> None:
    clean, cartoon, key = case.subject.clean, case.subject.cartoon, (degradation, case.subject.name)
    strips = {TRUTH: strip(clean, cartoon, None if cartoon is None else clean - cartoon, None)}
    strips |= {method: picture for method, (_, picture) in outcomes.items() if picture}
    size = clean.shape[1], clean.shape[2]
    results.plates[key] = Plate(strips, size, case.is_clean, zoom)
    results.pictures[key] = {method: cropped(picture, size) for method, picture in strips.items()}


def _protocol(
    results: Results, images: int, seeds: int, size: int | None, device: torch.device
) -> str:
    crop = f", cropped to at most {size} × {size}" if size else ""
    spread = f"± is the standard deviation over {seeds} seeds" if seeds > 1 else "one seed"
    threads = " or ".join(map(str, sorted({c.threads for c in results.cells if c.threads})))
    return (
        f"Means over {_count(images, 'image')}{crop}; {spread}. "
        f"Times are per image (device: {device}; threads: {threads or 'none'})."
    )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _check_tuning(scored: list[Subject], held_out: list[Subject], metric: str) -> None:
    if metric not in TUNING_METRICS:
        raise ValueError(f"tune_for must be one of {', '.join(TUNING_METRICS)}, got {metric!r}")
    origins = {subject.origin for subject in scored}
    for subject in held_out:
        if subject.origin in origins:
            raise ValueError(f"{subject.name} is both tuned on and scored: tune on other images")
        if metric == "cartoon_psnr" and subject.cartoon is None:
            raise ValueError(f"tuning for cartoon_psnr needs the true cartoon of {subject.name}")
