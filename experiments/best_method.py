"""Which method is best for which job: every baseline, tuned, beside ours as they are shipped.

Writes one Markdown page. A second run takes from its journals whatever has not changed, and the
page keeps the jobs that were run before. Without --data it runs on tiny bundled images.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import rlrp_torch as rl
from experiments import datasets, real_cases
from experiments.restoration import CONDITIONS, suite_noise
from experiments.rows import restores, restoring
from rlrp_torch.comparison import Results
from rlrp_torch.comparison.cells import INPUT
from rlrp_torch.comparison.formats import Best, Table
from rlrp_torch.comparison.report import replace_file
from rlrp_torch.comparison.tables import IMPLEMENTATION, best_method
from rlrp_torch.operators import Identity, Operator

OURS: dict[str, dict[str, Any]] = {
    "pretrained": {"method": "pretrained"},
    "decompose": {"method": rl.Automatic},
    "decompose-no-edges": {"method": rl.Automatic, "options": {"edges": False}},
}
_SPLIT = "cartoon_psnr"
# The images to score, the degradation, and the images to tune on.
Cases = tuple[dict[str, Any], Any, dict[str, Any]]


def _blends(data: Path | None, *, noisy: bool) -> Cases:
    scored, tuning = real_cases.blends(data), real_cases.blends(data, tuning=True)
    images = [image for image, _ in (*scored.values(), *tuning.values())]
    return scored, suite_noise(images) if noisy else "none", tuning


def _triples(data: Path | None) -> Cases:
    return real_cases.triples(data), "none", real_cases.triples(data, tuning=True)


def _camera(data: Path | None) -> Cases:
    groups = real_cases.camera_shots(data), real_cases.camera_shots(data, tuning=True)
    pairs = [pair for group in groups for pair in group.values()]

    def photograph(clean: Tensor, _seed: int) -> tuple[Tensor, Operator]:
        return next(shot for mean, shot in pairs if torch.equal(mean, clean[0]))[None], Identity()

    scored, tuning = ({name: mean for name, (mean, _) in group.items()} for group in groups)
    return scored, photograph, tuning


def _suite(data: Path | None, *, recipe: str | None = None) -> Cases:
    scored, tuning = datasets.restoration_images(data), datasets.tuning_images(data, 6)
    return scored, recipe or suite_noise([*scored.values(), *tuning.values()]), tuning


@dataclass(frozen=True)
class Job:
    title: str
    metric: str
    cases: Callable[[Path | None], Cases]
    operator: str = "identity"
    has_outliers: bool = True

    def applies(self, method: str) -> bool:
        if method in OURS:
            return self.metric == _SPLIT or "edges" not in method
        if method == "robust-BM3D" and not self.has_outliers:
            return False
        handled = self.operator in rl.baselines.about(method).operators
        return handled and (self.metric == _SPLIT or restores(method))

    def row(self, method: str) -> dict[str, Any]:
        if method in OURS:
            return {"name": method, "closeness": "this library's own", **OURS[method]}
        return {"method": method} if self.metric == _SPLIT else restoring(method)


_MASK, _BLUR = CONDITIONS["60 % missing, Student-t 0.1"], CONDITIONS["4 × 4 blur, Student-t 0.01"]
JOBS = {
    "blends": Job("Drawings", _SPLIT, partial(_blends, noisy=False), has_outliers=False),
    "noisy-blends": Job("Noisy drawings", _SPLIT, partial(_blends, noisy=True)),
    "triples": Job("Guennec", _SPLIT, _triples, has_outliers=False),
    "camera": Job("Camera noise", "psnr", _camera, has_outliers=False),
    "heavy-tails": Job("Heavy tails", "snr", _suite),
    "mask": Job("60 % missing", "snr", partial(_suite, recipe=_MASK), "mask"),
    "blur": Job("4 × 4 blur", "snr", partial(_suite, recipe=_BLUR), "blur"),
}
_INTRODUCTION = """\
# Which method is best

Scores in dB. Our methods run with their defaults. Each baseline is tuned for each column,
{tuning}on crops of other images. Brackets give the distance from the best method, with its 95 %
confidence interval from the paired differences over images. "n/a" marks a method that cannot take
the operator, and robust BM3D where there are no outliers for it to clamp. docs/best-method.md
defines the cases.
"""


def run(name: str, options: argparse.Namespace) -> None:
    job = JOBS[name]
    methods = [m for m in options.methods if job.applies(m) and m not in options.skip]
    if not methods:
        return
    scored, degradation, tuning = job.cases(options.data)
    rl.compare(
        [*map(job.row, methods)],
        scored,
        {job.title: degradation},
        tune_on=tuning,
        # The options with the best mean SNR have the best mean PSNR too.
        tune_for=_SPLIT if job.metric == _SPLIT else "snr",
        trials=options.trials,
        redo=[method for method in options.redo if method in methods],
        output=options.work / name,
    )


def page(finished: dict[Job, Results]) -> str:
    """The page, from the stored results alone."""
    budgets = {
        results.protocol.partition(" had ")[2].split(" for ")[0] for results in finished.values()
    }
    trials = " or ".join(sorted(budgets - {""}))
    split = {job: results for job, results in finished.items() if job.metric == _SPLIT}
    others = {job: results for job, results in finished.items() if job not in split}
    columns = ["Job", "Our best", "Best baseline", "Our lead", "Images won"]
    tables = [
        Table("In short", columns, list(_verdicts(finished)), range(3, 5)),
        _scores("The split: PSNR of the cartoon", split),
        _scores("Restoration: PSNR for camera noise, otherwise SNR", others),
    ]
    # The page has no sections between its title and its tables.
    texts = [table.markdown().removeprefix("#") for table in tables if table.rows]
    return "\n".join([_INTRODUCTION.format(tuning=trials and f"with {trials} "), *texts])


def _verdicts(finished: dict[Job, Results]) -> Iterator[list[str]]:
    for job, results in finished.items():
        means = {
            m: mean[0] for m in results.closeness if (mean := results.mean(job.metric, method=m))
        }
        sides = [[m for m in means if m != INPUT and (m in OURS) == own] for own in (True, False)]
        if all(sides):
            ours, theirs = (max(side, key=means.__getitem__) for side in sides)
            if lead := results.lead(ours, theirs, job.metric):
                yield [job.title, ours, theirs, str(lead), f"{lead.wins} of {lead.images}"]


def _scores(title: str, finished: dict[Job, Results]) -> Table:
    rows, missing = [], []
    for method in (INPUT, *OURS, *rl.baselines.names()):
        texts = [_score(job, results, method) for job, results in finished.items()]
        if set(texts) - {"n/a"} == {"not run"}:
            missing.append(method)
        elif set(texts) - {"n/a"}:
            own = "the observation" if method == INPUT else "this library's own"
            is_baseline = method != INPUT and method not in OURS
            rows.append(
                [method, *texts, rl.baselines.about(method).closeness if is_baseline else own]
            )
    columns = ["Method", *(job.title for job in finished), IMPLEMENTATION]
    note = f"Not run: {', '.join(missing)}." if missing else ""
    return Table(title, columns, rows, range(1, len(finished) + 1), note)


def _score(job: Job, results: Results, method: str) -> str:
    if job.metric == _SPLIT if method == INPUT else not job.applies(method):
        return "n/a"
    if method not in results.closeness:
        return "not run"
    if (mean := results.mean(job.metric, method=method)) is None:
        return "failed"
    best = best_method(results, job.metric)
    if method == best:
        return Best(f"{mean[0]:.2f}")
    behind = best and results.lead(method, best, job.metric)
    return f"{mean[0]:.2f}" + (f" ({behind})" if behind else "")


def main(argv: Sequence[str] | None = None) -> None:
    flags, methods = argparse.ArgumentParser(description=__doc__), [*OURS, *rl.baselines.names()]
    add, folder = flags.add_argument, Path("runs/best-method")
    add("--data", type=Path, metavar="DIR", help="see docs/data.md (default: bundled images)")
    add("--output", type=Path, default=folder / "best-method.md", metavar="FILE", help="the page")
    add("--work", type=Path, default=folder, metavar="DIR", help="for journals and full reports")
    add("--jobs", nargs="*", choices=JOBS, default=list(JOBS), help="none: only write the page")
    add("--methods", nargs="+", choices=methods, default=methods, help="the rows of these jobs")
    add("--skip", nargs="+", choices=methods, default=[], help="leave these rows out")
    add("--redo", nargs="+", choices=methods, default=[], help="compute these rows again")
    add("--trials", type=int, default=12, help="settings that each baseline may try for each job")
    options = flags.parse_args(argv)
    for name in options.jobs:
        run(name, options)
    files = {job: options.work / name / "results.json" for name, job in JOBS.items()}
    text = page({job: Results.load(file) for job, file in files.items() if file.exists()})
    replace_file(options.output, text)
    print(text)


if __name__ == "__main__":
    main()
