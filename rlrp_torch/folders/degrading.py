"""Degrade many files, to make test inputs."""

import filecmp
import re
import shlex
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor
from torch.nn import functional as F

from rlrp_torch._support.atomic import locked
from rlrp_torch._support.messages import say
from rlrp_torch.files.images import write_image, write_pages
from rlrp_torch.files.kernels import blur_kernel
from rlrp_torch.files.picture import FLOAT_BITS, Pages, Picture, on_demand
from rlrp_torch.files.reading import Reading
from rlrp_torch.folders.jobs import Job, Outcome, failing, find_jobs
from rlrp_torch.folders.outputs import Spool, output_form
from rlrp_torch.folders.settings import DegradeSettings
from rlrp_torch.metrics import snr
from rlrp_torch.noise.kinds import as_generator
from rlrp_torch.operators import Blur, Identity, Mask
from rlrp_torch.operators.compose import stages_of
from rlrp_torch.operators.kernels import is_kernel_name, named_kernel
from rlrp_torch.operators.mistakes import check_kernel
from rlrp_torch.parallel.workers import Workers
from rlrp_torch.simulation.degradation import RANDOM, Degradation
from rlrp_torch.simulation.units import white_for

_MASKS = "masks"
_COPIES = 3  # Of a page: as it is, its noise, and their sum.
_KEYS = ("noise", "shape", "keep", "mask", "blur", "boundary")


def degrade_files(settings: DegradeSettings) -> list[Outcome]:
    """Write each input's observation and mask. Print its SNR, and the command that restores all."""
    recipe, clip = _recipe(settings)
    floats, white = settings.float or clip is False, white_for([recipe], settings.white)
    settings = replace(settings, clip=clip, float=floats, white=white)
    jobs = find_jobs(settings, besides=[recipe.mask, recipe.blur])
    folder = replace(settings, executor=None), recipe, settings.reading(), jobs
    with Workers(settings.executor, folder) as workers:
        calls = ((job.source, (index,)) for index, job in enumerate(jobs))
        outcomes, stages = zip(*workers.map(degrade_file, calls), strict=True)
    kinds = set().union(*stages)
    if kinds and kinds <= {Identity, Mask, Blur} and not _is_drawn(recipe.blur):
        words = _restoring_command(Path(settings.output), recipe, jobs, masked=Mask in kinds)
        say(f"To restore: {shlex.join(words)}")
    return list(outcomes)


def _recipe(settings: DegradeSettings) -> tuple[Degradation, bool | None]:
    """The degradation, and whether to clip: None leaves that to each input's type."""
    keys, clip = settings.given(*_KEYS), settings.clip
    if settings.degradation is None:
        kind, _, scale = keys.pop("noise", "student-t:0.1").partition(":")
        if not kind[:1].isalpha():
            kind, scale = None, settings.noise
        recipe = Degradation(kind, scale or None, **keys)
    elif keys:
        raise ValueError(f"--{min(keys)} cannot go with --degradation; write it in the recipe")
    else:
        recipe = Degradation.parse(settings.degradation)
        if clip is None and re.search(r"(^|,)\s*clip\s*=", settings.degradation):
            clip = recipe.clip
    if recipe.blur is not None and not _is_drawn(recipe.blur):
        # A bad kernel is then one message, not one for each file.
        check_kernel(blur_kernel(recipe.blur), f"the kernel {recipe.blur}")
    return recipe, clip


def _is_drawn(blur: str | None) -> bool:
    """Whether each image gets its own kernel."""
    if blur is None or not is_kernel_name(blur):
        return blur == RANDOM
    first, second = (named_kernel(blur, generator=as_generator(None, seed)) for seed in (0, 1))
    return ".." in blur or not torch.equal(first, second)


def degrade_file(
    folder: tuple[DegradeSettings, Degradation, Reading, list[Job]], number: int
) -> tuple[Outcome, set[type]]:
    """Read, degrade and write one file. Also gives the kinds of operator that it went through."""
    settings, recipe, reading, jobs = folder
    job, seed, failed = jobs[number], settings.seed + number, dict[Job, Outcome]()
    with failing(job, failed):
        (pages,) = reading.clean(job.source, as_stored=settings.as_stored, copies=_COPIES)
        clip = pages[0].bits != FLOAT_BITS if settings.clip is None else settings.clip
        suffix, pages = output_form(job.source, pages, settings)
        if suffix == "png" and not pages[0].is_held:
            raise ValueError("PNG cannot hold its values; use --format tif, or a larger --white")
        # The pages of a file share one mask, which is drawn with the last.
        with_holes, generator = replace(recipe, clip=clip), as_generator(None, seed)
        without_holes = replace(with_holes, keep=1.0, mask=None)
        with closing(Spool(job.path(settings.output, suffix), pages=len(pages))) as images:
            for index, page in enumerate(pages):
                degrade = with_holes if index == len(pages) - 1 else without_holes
                images[index], operator = degrade(page.filled, generator=generator)
            mask = next((stage for stage in stages_of(operator) if isinstance(stage, Mask)), None)
            if mask is None and recipe.mask == RANDOM:  # Restoring needs a mask for each file.
                mask = Mask(torch.ones_like(images[index][0], dtype=torch.bool))
            last = mask or Identity()
            made = on_demand(len(pages), lambda i: _with_pixels(pages[i], last.A(images[i])))
            outputs = _write(job, settings, suffix, pages, made, mask)
        kinds = {type(stage) for stage in (*stages_of(operator), last)}
        return Outcome(job.source, "degraded", outputs), kinds
    return failed[job], set()


def _write(
    job: Job, settings: DegradeSettings, suffix: str, clean: Pages, made: Pages, mask: Mask | None
) -> dict[str, Path]:
    outputs = {"observed": (path := job.path(settings.output, suffix))}
    writers: dict[Path, Callable[..., None]] = {path: partial(write_pages, pages=made)}
    if mask is not None:
        outputs["mask"] = job.path(Path(settings.output, _MASKS), "png")
        writers = {outputs["mask"]: partial(write_image, image=mask.known), **writers}
        if job.name.parts[0] == _MASKS and job.name.parent.parts:
            raise ValueError(f"its output would lie among the masks; rename the folder {_MASKS}")
    with locked(path):
        for target, write in writers.items():
            free = settings.overwrite or (target.is_file() and _holds(target, write))
            job.check_replaceable(target, overwrite=free)
        for target, write in writers.items():
            write(target, overwrite=True)
    last = made[-1].pixels
    if last.shape == clean[-1].pixels.shape:
        scores = [
            snr(page.pixels, other.pixels, known=page.known, channel_axis=0)
            for page, other in zip(clean, made, strict=True)
        ]
        say(f"{path}: SNR {torch.cat(scores).nanmean():.2f} dB")
    else:
        say(f"{path}: {last.shape[-1]} × {last.shape[-2]} pixels")
    return outputs


def _holds(path: Path, write: Callable[[Path], None]) -> bool:
    """Whether the file has these very bytes already, from a run or a worker that was cut short."""
    with TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        write(again := Path(folder, path.name))
        return filecmp.cmp(path, again, shallow=False)


def _with_pixels(page: Picture, pixels: Tensor) -> Picture:
    """Tags that describe another size, or other channels, are left behind."""
    if pixels.shape == page.pixels.shape:
        return replace(page, pixels=pixels)

    def resized(planes: Tensor) -> Tensor:
        return F.interpolate(planes[None].float(), pixels.shape[1:], mode="area")[0]

    down, across = (
        new / old for new, old in zip(pixels.shape[1:], page.pixels.shape[1:], strict=True)
    )
    return replace(
        page,
        pixels=pixels,
        alpha=None if page.alpha is None else resized(page.alpha),
        voids=None if page.voids is None else resized(page.voids.any(0, keepdim=True)) > 0,
        profile=page.profile if len(pixels) == len(page.pixels) else None,
        dpi=page.dpi and (page.dpi[0] * across, page.dpi[1] * down),
        header=None,
    )


def _restoring_command(
    output: Path, recipe: Degradation, jobs: list[Job], *, masked: bool
) -> list[str]:
    words = ["rlrp", "decompose", str(output), "-o", str(output / "parts")]
    if any(len(job.name.parts) > 1 for job in jobs):
        words.append("--recursive")
    if masked:
        words += ["--mask", str(output / _MASKS)]
    if recipe.blur is not None:
        words += ["--blur", recipe.blur]
    if recipe.boundary != "reflect":
        words += ["--boundary", recipe.boundary]
    return words
