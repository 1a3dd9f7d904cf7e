"""Cartoon-texture decomposition under heavy-tailed noise, missing pixels and blur.

Names load on first use, so that the command line can print its help without waiting for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rlrp_torch import baselines
    from rlrp_torch.comparison import compare
    from rlrp_torch.data.images import read_image, write_image
    from rlrp_torch.data.metrics import psnr, snr, ssim
    from rlrp_torch.data.noise import add_noise
    from rlrp_torch.operators import Blur, Compose, Mask
    from rlrp_torch.solvers import PDHG, PPS, ConvergenceWarning, Decomposition, Method, decompose
    from rlrp_torch.unrolled import ImplicitPDHG, ImplicitPPS, UnrolledPDHG, UnrolledPPS
    from rlrp_torch.unrolled.model_file import load_model, save_model
    from rlrp_torch.unrolled.pretrained import pretrained

__version__ = "0.1.0"

__all__ = [
    "PDHG",
    "PPS",
    "Blur",
    "Compose",
    "ConvergenceWarning",
    "Decomposition",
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
    "data.images": ("read_image", "write_image"),
    "data.metrics": ("psnr", "snr", "ssim"),
    "data.noise": ("add_noise",),
    "operators": ("Blur", "Compose", "Mask"),
    "solvers": ("PDHG", "PPS", "ConvergenceWarning", "Decomposition", "Method", "decompose"),
    "unrolled": ("ImplicitPDHG", "ImplicitPPS", "UnrolledPDHG", "UnrolledPPS"),
    "unrolled.model_file": ("load_model", "save_model"),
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
