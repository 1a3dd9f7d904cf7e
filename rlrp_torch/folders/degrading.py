"""The work of `rlrp degrade`."""

import argparse
import os
import shlex
from dataclasses import replace

import torch

from rlrp_torch._support.messages import note_failure
from rlrp_torch.files.images import read_pages, write_image, write_pages
from rlrp_torch.files.picture import FLOAT_BITS
from rlrp_torch.folders.blurs import blur_kernel
from rlrp_torch.folders.jobs import Job, find_jobs, output_form
from rlrp_torch.metrics import snr
from rlrp_torch.noise.kinds import as_generator
from rlrp_torch.operators import Blur, Identity, Mask, Operator
from rlrp_torch.simulation.degradation import Degradation

_MASKS = "masks"


def run(arguments: argparse.Namespace) -> int:
    arguments.float |= arguments.clip is False
    _noise(arguments, clip=True)  # A bad flag is then one error, not one for each file.
    holes = Degradation(keep=arguments.keep, mask=arguments.mask)
    blur: Operator = Identity()
    if arguments.blur is not None:
        blur = Blur(blur_kernel(arguments.blur), boundary=arguments.boundary or "reflect")
    jobs = find_jobs(arguments, besides=[arguments.mask, arguments.blur])
    failures = 0
    for seed, job in enumerate(jobs, start=arguments.seed):
        try:
            _degrade(job, arguments, blur, holes, as_generator(None, seed))
        except (ValueError, OSError) as error:
            note_failure(job.source, error)
            failures += 1
    if failures < len(jobs):
        print(f"To restore: {shlex.join(_restoring_command(arguments, jobs))}")
    return int(failures > 0)


def _degrade(
    job: Job,
    arguments: argparse.Namespace,
    blur: Operator,
    holes: Degradation,
    generator: torch.Generator,
) -> None:
    pages = read_pages(job.source, max_pixels=arguments.max_pixels)
    clip = pages[0].bits != FLOAT_BITS if arguments.clip is None else arguments.clip
    suffix, pages = output_form(job.source, pages, arguments)
    path, mask_path = job.path(arguments.output, suffix), job.path(arguments.output / _MASKS, "png")
    if path.exists() and path.samefile(job.source):
        raise FileExistsError("its output would replace it; choose another folder")
    for target in (path, mask_path) if _drops_pixels(arguments) else (path,):
        if os.path.lexists(target) and not arguments.overwrite:
            raise FileExistsError(f"{target} exists; pass --overwrite, or choose another folder")
    noise = _noise(arguments, clip=clip)
    images = [noise(blur.A(page.pixels), generator=generator)[0] for page in pages]
    _, mask = holes(images[0], generator=generator)  # The pages of a file share one.
    degraded = [replace(page, pixels=mask.A(x)) for page, x in zip(pages, images, strict=True)]
    if isinstance(mask, Mask):
        write_image(mask_path, mask.known, overwrite=arguments.overwrite)
    write_pages(path, degraded, overwrite=arguments.overwrite)
    scores = [snr(page.pixels, made.pixels) for page, made in zip(pages, degraded, strict=True)]
    print(f"{path}: SNR {torch.cat(scores).mean():.2f} dB")


def _noise(arguments: argparse.Namespace, *, clip: bool) -> Degradation:
    kind, _, scale = arguments.noise.partition(":")
    if not kind[:1].isalpha():
        kind, scale = None, arguments.noise
    return Degradation(kind, scale or None, shape=arguments.shape, clip=clip)


def _drops_pixels(arguments: argparse.Namespace) -> bool:
    return arguments.mask is not None or arguments.keep != 1


def _restoring_command(arguments: argparse.Namespace, jobs: list[Job]) -> list[str]:
    words = ["rlrp", "decompose", str(arguments.output), "-o", str(arguments.output / "parts")]
    if any(len(job.name.parts) > 1 for job in jobs):
        words.append("--recursive")
    if _drops_pixels(arguments):
        words += ["--mask", str(arguments.output / _MASKS)]
    if arguments.blur is not None:
        words += ["--blur", arguments.blur]
    if arguments.boundary is not None:
        words += ["--boundary", arguments.boundary]
    return words
