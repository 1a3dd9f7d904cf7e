"""Blur kernels that people named, typed or saved."""

import os
import re
from pathlib import Path

import torch
from torch import Tensor

from rlrp_torch._support.atomic import PathLike
from rlrp_torch.files.formats import format_by_content, format_by_suffix, split_variable, why_unread
from rlrp_torch.files.images import open_pages, read_image
from rlrp_torch.files.tables import read_table
from rlrp_torch.files.text import read_text
from rlrp_torch.operators.kernels import KERNEL_FORMS, is_kernel_name, named_kernel, normalised

MAX_KERNEL_PIXELS, MAX_KERNEL_TEXT = 4096**2, 32 * 2**20


def blur_kernel(text: PathLike) -> Tensor:
    """The float32 (h, w) kernel, summing to 1, that a name, a file or typed numbers stand for.

    Args:
        text: "mean:SIZE", "gaussian:SIGMA", "disk:RADIUS" or "motion:LENGTH:DEGREES"; a text,
            image, .npy or .mat file, or data.mat:name; or rows such as "1 2 1; 2 4 2; 1 2 1".
            A file whose channels differ gives a kernel for each of them, (C, h, w).

    Example:
        >>> rl.blur_kernel("1 2 1")
        tensor([[0.2500, 0.5000, 0.2500]])
    """
    # Unlike Path.is_file, os.path does not raise if the text is long.
    if not isinstance(text, str) or os.path.isfile(split_variable(Path(text))[0]):  # noqa: PTH113
        return normalised(_read(Path(text)), str(text))
    if is_kernel_name(text):
        return named_kernel(text)
    if re.search(r"[a-df-zA-DF-Z]", text):
        raise ValueError(f"the blur {text}: no such file, and not one of {KERNEL_FORMS}")
    return normalised(torch.tensor(read_table(text, "the blur"), dtype=torch.float64), "the blur")


def volume_kernel(text: PathLike) -> Tensor:
    """The (1, C, d, h, w) kernel for volumes. A file's pages or grey bands are its slices."""
    path = Path(text)
    if not (os.path.isfile(path) and format_by_content(path)):  # noqa: PTH113
        kernel = blur_kernel(text)
        return kernel.view(1, -1, 1, *kernel.shape[-2:])
    pages = open_pages(path, max_pixels=MAX_KERNEL_PIXELS)
    slices = torch.stack([page.with_missing(0) for page in pages], 1)
    if len(pages) == 1 and format_by_content(path) == "NPY":
        slices = slices.transpose(0, 1)
    return normalised(slices.flatten(1, 2), str(text)).view(1, -1, *slices.shape[1:])


def _read(path: Path) -> Tensor:
    if format_by_content(path) or format_by_suffix(path) or why_unread(split_variable(path)[0]):
        try:
            return read_image(path, missing=0, max_pixels=MAX_KERNEL_PIXELS)
        except ValueError as error:  # No flag raises the limit of a kernel.
            raise ValueError(str(error).partition("; raise it")[0]) from error
    if path.stat().st_size > MAX_KERNEL_TEXT:
        raise ValueError(f"{path}: a kernel as text may have {MAX_KERNEL_TEXT >> 20} MiB; use .npy")
    return torch.tensor(read_table(read_text(path), str(path), saved=True), dtype=torch.float64)
