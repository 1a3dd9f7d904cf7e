"""Degrade many files, to make test inputs."""

import os
import re
import shlex
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from rlrp_torch._support.messages import describe, note_failure
from rlrp_torch.files.images import read_pages, write_image, write_pages
from rlrp_torch.files.kernels import blur_kernel
from rlrp_torch.files.picture import FLOAT_BITS, Picture
from rlrp_torch.folders.jobs import Job, find_jobs, output_form
from rlrp_torch.folders.outcome import Outcome
from rlrp_torch.folders.settings import DegradeSettings
from rlrp_torch.metrics import snr
from rlrp_torch.noise.kinds import as_generator
from rlrp_torch.operators import Blur, Identity, Mask, Operator
from rlrp_torch.operators.compose import stages_of
from rlrp_torch.operators.kernels import is_kernel_name, named_kernel
from rlrp_torch.simulation.degradation import Degradation

_MASKS = "masks"
_KEYS = ("noise", "shape", "keep", "mask", "blur", "boundary")


def degrade_files(settings: DegradeSettings) -> list[Outcome]:
    """Write each input's observation and mask. Print its SNR, and the command that restores all."""
    recipe, clip = _recipe(settings)
    settings = replace(settings, clip=clip, float=settings.float or clip is False)
    jobs = find_jobs(settings, besides=[recipe.mask, recipe.blur])
    outcomes, kinds = [], set()
    for seed, job in enumerate(jobs, start=settings.seed):
        try:
            outputs, operator = _degrade(job, settings, recipe, as_generator(None, seed))
        except (ValueError, OSError) as error:
            note_failure(job.source, error)
            outcomes.append(Outcome(job.source, "failed", error=describe(error)))
        else:
            outcomes.append(Outcome(job.source, "degraded", outputs))
            kinds |= set(map(type, stages_of(operator)))
    has_flags = kinds <= {Identity, Mask, Blur} and not _is_drawn(recipe.blur)
    if has_flags and any(outcome.status == "degraded" for outcome in outcomes):
        words = _restoring_command(Path(settings.output), recipe, jobs, masked=Mask in kinds)
        print(f"To restore: {shlex.join(words)}")
    return outcomes


def _recipe(settings: DegradeSettings) -> tuple[Degradation, bool | None]:
    """The degradation, and whether to clip: None leaves that to each input's type."""
    keys = {key: value for key in _KEYS if (value := getattr(settings, key)) is not None}
    clip = settings.clip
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
        blur_kernel(recipe.blur)  # A bad kernel is then one error, not one for each file.
    return recipe, clip


def _is_drawn(blur: str | None) -> bool:
    """Whether each image gets its own kernel."""
    if blur is None or not is_kernel_name(blur):
        return False
    first, second = (named_kernel(blur, generator=as_generator(None, seed)) for seed in (0, 1))
    return ".." in blur or not torch.equal(first, second)


def _degrade(
    job: Job, settings: DegradeSettings, recipe: Degradation, generator: torch.Generator
) -> tuple[dict[str, Path], Operator]:
    pages = read_pages(job.source, max_pixels=settings.max_pixels)
    clip = pages[0].bits != FLOAT_BITS if settings.clip is None else settings.clip
    suffix, pages = output_form(job.source, pages, settings)
    # The pages of a file share one mask, which is drawn with the last.
    without_holes = replace(recipe, clip=clip, keep=1.0, mask=None)
    images = [without_holes(page.pixels, generator=generator)[0] for page in pages[:-1]]
    last, operator = replace(recipe, clip=clip)(pages[-1].pixels, generator=generator)
    mask = next((stage for stage in stages_of(operator) if isinstance(stage, Mask)), None)
    images = [*(images if mask is None else map(mask.A, images)), last]

    outputs = {"observed": job.path(settings.output, suffix)}
    path = outputs["observed"]
    if mask is not None:
        outputs["mask"] = job.path(Path(settings.output, _MASKS), "png")
    if path.exists() and path.samefile(job.source):
        raise FileExistsError("its output would replace it; choose another folder")
    for target in outputs.values():
        if os.path.lexists(target) and not settings.overwrite:
            raise FileExistsError(f"{target} exists; pass --overwrite, or choose another folder")
    if mask is not None:
        write_image(outputs["mask"], mask.known, overwrite=settings.overwrite)
    pairs = list(zip(pages, images, strict=True))
    write_pages(path, [_with_pixels(*pair) for pair in pairs], overwrite=settings.overwrite)
    if all(page.pixels.shape == image.shape for page, image in pairs):
        scores = [snr(page.pixels, image) for page, image in pairs]
        print(f"{path}: SNR {torch.cat(scores).mean():.2f} dB")
    else:
        print(f"{path}: {last.shape[-1]} × {last.shape[-2]} pixels")
    return outputs, operator


def _with_pixels(page: Picture, pixels: Tensor) -> Picture:
    alpha = page.alpha
    if alpha is not None and alpha.shape[1:] != pixels.shape[1:]:
        alpha = F.interpolate(alpha[None], pixels.shape[1:], mode="area")[0]
    profile = page.profile if len(pixels) == len(page.pixels) else None
    return replace(page, pixels=pixels, alpha=alpha, profile=profile)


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
