"""Cartoon-texture decomposition under heavy-tailed noise, missing pixels and blur.

Names load on first use, so that the command line can print its help without waiting for torch.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rlrp_torch._support.former_paths import FormerPaths

if TYPE_CHECKING:
    from rlrp_torch import baselines
    from rlrp_torch.comparison import compare
    from rlrp_torch.files.images import read_image, write_image
    from rlrp_torch.files.models import load_model, save_model
    from rlrp_torch.metrics import psnr, snr, ssim
    from rlrp_torch.noise.kinds import add_noise
    from rlrp_torch.operators import Blur, Compose, Downsample, Mask
    from rlrp_torch.solvers import PDHG, PPS, ConvergenceWarning, Decomposition, Method, decompose
    from rlrp_torch.unrolled import ImplicitPDHG, ImplicitPPS, UnrolledPDHG, UnrolledPPS
    from rlrp_torch.unrolled.pretrained import pretrained

__version__ = "0.1.0"

sys.meta_path.insert(0, FormerPaths())

__all__ = [
    "PDHG",
    "PPS",
    "Blur",
    "Compose",
    "ConvergenceWarning",
    "Decomposition",
    "Downsample",
    "ImplicitPDHG",
    "ImplicitPPS",
    "Mask",
    "Method",
    "UnrolledPDHG",
    "UnrolledPPS",
    "add_noise",
    "baselines",
    "compare",
    "decompose",
    "load_model",
    "pretrained",
    "psnr",
    "read_image",
    "save_model",
    "snr",
    "ssim",
    "write_image",
]

_HOMES = {
    "comparison": ("compare",),
    "files.images": ("read_image", "write_image"),
    "metrics": ("psnr", "snr", "ssim"),
    "noise.kinds": ("add_noise",),
    "operators": ("Blur", "Compose", "Downsample", "Mask"),
    "solvers": ("PDHG", "PPS", "ConvergenceWarning", "Decomposition", "Method", "decompose"),
    "unrolled": ("ImplicitPDHG", "ImplicitPPS", "UnrolledPDHG", "UnrolledPPS"),
    "files.models": ("load_model", "save_model"),
    "unrolled.pretrained": ("pretrained",),
}


def __getattr__(name: str) -> Any:
    if name == "baselines":
        return import_module(f"{__name__}.baselines")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
