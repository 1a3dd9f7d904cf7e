"""The one check of a device's name."""

import os

import torch


def choose_device(name: str | torch.device | None) -> torch.device:
    """The named device, or else CUDA if there is one. Processes on a machine take a GPU each."""
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    if str(name) == "cuda" and torch.cuda.is_available() and "LOCAL_RANK" in os.environ:
        name = f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
    try:
        probe = torch.zeros(1, device=name)
        probe.cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).split(". ")[0].splitlines()[0]
        raise ValueError(f"cannot use the device {name}: {cause}") from error
    return probe.device
