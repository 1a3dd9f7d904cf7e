"""The comparison itself."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from rlrp_torch._support.atomic import PathLike, locked
from rlrp_torch._support.checks import check_count
from rlrp_torch._support.limits import MOST_DRAWS
from rlrp_torch.comparison.bench import Bench, Draw, Listing, Observation, Opening
from rlrp_torch.comparison.cases import Entry, Images, find_entries, named_degradations
from rlrp_torch.comparison.cells import INPUT, TRUTH, Cell, Plate
from rlrp_torch.comparison.journal import Journal
from rlrp_torch.comparison.pictures import cropped
from rlrp_torch.comparison.plates import Zoom, zooms_by_image
from rlrp_torch.comparison.report import JOURNAL, claim, write_report
from rlrp_torch.comparison.results import Results
from rlrp_torch.comparison.scorer import Scorer
from rlrp_torch.comparison.scoring import Outcome
from rlrp_torch.comparison.tuning import tune
from rlrp_torch.files.formats import MAX_PIXELS
from rlrp_torch.files.reading import Reading
from rlrp_torch.parallel.workers import Task, Workers
from rlrp_torch.simulation.units import white_for

TUNING_METRICS = ("snr", "ssim", "cartoon_psnr")
DEFAULT_IMAGES = ("camera", "brick", "synthetic:2")
_Page = tuple[Entry, Listing]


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
    executor: Executor | None = None,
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
        executor: A `concurrent.futures.Executor`, whose workers then read the images and run the
            methods. See docs/many-files.md.

    Example:
        >>> results = rl.compare(["median"], "camera", size=32, progress=False)
    """
    check_count("seeds", seeds, most=MOST_DRAWS)
    check_count("trials", trials, most=MOST_DRAWS)
    check_count("pictures", pictures, least=0)
    if size is not None:
        check_count("size", size)
    redo = [redo] if isinstance(redo, str) else redo
    if tune_on is not None and tune_for not in TUNING_METRICS:
        raise ValueError(f"tune_for must be one of {', '.join(TUNING_METRICS)}, got {tune_for!r}")
    recipes, for_split = named_degradations(degradations), tune_for == "cartoon_psnr"
    reading = Reading(nodata, white_for(recipes.values(), white), max_pixels)
    find = partial(find_entries, size=size, grey=grey)
    entries, others = find(images, cartoons=cartoons, purpose="scoring"), []
    if tune_on is not None:
        others = find(tune_on, cartoons=cartoons if for_split else None, purpose="tuning")
    new_bar = partial(tqdm, disable=None if progress else True, leave=False)

    with torch.random.fork_rng(devices=[]), ExitStack() as held:
        bench = Bench(methods, metrics, recipes, reading, size, device, for_split=for_split)
        bench.find_published([entry.name for entry in entries])
        rows = list(bench.rows.values())
        closeness = {INPUT: "the observation", **{row.name: row.closeness for row in rows}}
        if unknown := set(redo) - closeness.keys():
            raise ValueError(f"cannot redo {min(unknown)!r}: the rows are {', '.join(closeness)}")
        workers = held.enter_context(Workers(executor, bench))
        (device_type,) = workers.map(Bench.device_type, [("the check of the device", ())])
        with new_bar(total=len(entries) + len(others), desc="reading", unit="image") as bar:
            pages, held_out = (_survey(workers, each, bar.update) for each in (entries, others))
        _check_tuning(pages, held_out, tune_for)
        zooms = zooms_by_image(
            zoom, {listing.name: listing.size for _, listing in pages[:pictures]}
        )
        # A missing mask file should not wait for its turn.
        _observe(workers, (Draw(*pages[0], degradation, 0) for degradation in recipes))

        tunable = [row for row in rows if row.search and held_out]
        results = Results([], closeness, {}, "")
        steps = len(recipes) * (len(tunable) * trials + len(closeness) * len(pages) * seeds)
        if output is not None:
            held.enter_context(locked(Path(output, JOURNAL), wait=False))
        with (
            closing(Journal(None if output is None else claim(Path(output)))) as journal,
            new_bar(total=steps, unit="run") as bar,
        ):
            for name in redo:
                journal.forget(name)
            scorer = Scorer(bench, workers, journal, device_type)
            for degradation in recipes:
                if tunable:
                    bar.set_description("tuning")
                    cases = _observe(workers, (Draw(*page, degradation, 0) for page in held_out))
                    results.tuned[degradation] = tune(
                        tunable, cases, scorer, trials=trials, metric=tune_for, on_trials=bar.update
                    )
                bar.set_description("scoring")
                draws = [
                    Draw(*page, degradation, seed, shown=seed == 0 and index < pictures)
                    for (index, page), seed in itertools.product(enumerate(pages), range(seeds))
                ]
                _score(results, scorer, draws, zooms, bar.update)

        protocol = _protocol(results, len(pages), seeds, size, device or device_type)
        if tunable:
            protocol += (
                f" Every method with options to search had {_count(trials, 'trial')} for the best "
                f"{tune_for} on {_count(len(held_out), 'other image')}."
            )
        results = replace(results, protocol=protocol)
        if output is not None:
            write_report(results, Path(output))
    return results


def _survey(workers: Workers, entries: list[Entry], on_entry: Callable[[], object]) -> list[_Page]:
    """Read everything once, and keep no pixels, so that a bad file is named before any work."""
    found = workers.map(Bench.survey, ((entry.name, (entry,)) for entry in entries), on_entry)
    pages = {
        listing.name: (entry, listing)
        for entry, listings in zip(entries, found, strict=True)
        for listing in listings
    }
    if entries and not pages:
        raise ValueError(f"there are no images for {entries[0].purpose}")
    return list(pages.values())


def _observe(workers: Workers, draws: Iterable[Draw]) -> list[Observation]:
    listed = list(draws)
    found = workers.map(Bench.identify, ((draw.listing.name, (draw,)) for draw in listed))
    return [Observation(draw, *identity) for draw, identity in zip(listed, found, strict=True)]


def _score(
    results: Results,
    scorer: Scorer,
    draws: list[Draw],
    zooms: dict[str, Zoom],
    on_cell: Callable[[], object],
) -> None:
    """Add the cells and pictures of these observations, in their order whenever each is done."""
    cells: dict[tuple[int, str], Cell] = {}
    plates: dict[int, Plate] = {}

    def keep(index: int, method: str, outcome: Outcome) -> None:
        draw, (score, picture) = draws[index], outcome
        place = {"degradation": draw.degradation, "image": draw.listing.name, "seed": draw.seed}
        cells[index, method] = Cell(**place, method=method, **vars(score))  # type: ignore[arg-type]
        if picture and draw.shown:
            plates[index].strips[method] = picture
        on_cell()

    def begin(index: int, opening: Opening) -> None:
        draw = draws[index]
        if opening.plate is not None:
            plates[index] = opening.plate._replace(zoom=zooms.get(draw.listing.name))
        case, tuned = Observation(draw, *opening.identity), results.tuned.get(draw.degradation, {})
        for name in results.closeness:
            if name in opening.outcomes:
                keep(index, name, opening.outcomes[name])
            else:
                row, then = scorer.bench.rows[name], partial(keep, index, name)
                scorer.request(row, tuned.get(name, {}), case, then)

    scorer.workers.run(
        Task(draw.listing.name, Bench.open, (draw,), partial(begin, index))
        for index, draw in enumerate(draws)
    )
    results.cells.extend(map(cells.pop, itertools.product(range(len(draws)), results.closeness)))
    for index, plate in sorted(plates.items()):
        key, order = (
            (draws[index].degradation, draws[index].listing.name),
            [TRUTH, *results.closeness],
        )
        strips = {name: plate.strips[name] for name in order if name in plate.strips}
        results.plates[key] = plate._replace(strips=strips)
        results.pictures[key] = {name: cropped(each, plate.size) for name, each in strips.items()}


def _protocol(results: Results, images: int, seeds: int, size: int | None, device: object) -> str:
    crop = f", cropped to at most {size} × {size}" if size else ""
    spread = f"± is the standard deviation over {seeds} seeds" if seeds > 1 else "one seed"
    threads = " or ".join(map(str, sorted({c.threads for c in results.cells if c.threads})))
    protocol = (
        f"Means over {_count(images, 'image')}{crop}; {spread}. "
        f"Times are per image (device: {device}; threads: {threads or 'none'})."
    )
    beside = [cell.beside_others for cell in results.cells if cell.seconds is not None]
    if any(beside):
        which = "They" if all(beside) else f"{sum(beside)} of the {len(beside)}"
        protocol += f" {which} were taken on workers, beside other work, which can lengthen them."
    return protocol


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _check_tuning(scored: list[_Page], held_out: list[_Page], metric: str) -> None:
    origins = {listing.origin for _, listing in scored}
    for _, listing in held_out:
        if listing.origin in origins:
            raise ValueError(f"{listing.name} is both tuned on and scored: tune on other images")
        if metric == "cartoon_psnr" and not listing.has_cartoon:
            raise ValueError(f"tuning for cartoon_psnr needs the true cartoon of {listing.name}")
