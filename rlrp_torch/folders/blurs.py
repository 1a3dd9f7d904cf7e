"""The value of --blur."""

import os
import re

from torch import Tensor

from rlrp_torch.files.kernels import parse_kernel, read_kernel
from rlrp_torch.operators.kernels import KERNEL_FORMS, is_kernel_name, named_kernel


def blur_kernel(text: str) -> Tensor:
    """The kernel that `text` stands for: a file, a name, or typed numbers."""
    if os.path.isfile(text):  # noqa: PTH113 (Path.is_file raises if the text is long.)
        return read_kernel(text)
    if is_kernel_name(text):
        return named_kernel(text)
    if re.search(r"[a-df-zA-DF-Z]", text):
        raise ValueError(f"--blur {text}: no such file, and not one of {KERNEL_FORMS}")
    return parse_kernel(text, source="--blur")
