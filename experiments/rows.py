"""Which methods belong in a table that scores the restored image, and how they enter it."""

from typing import Any

from rlrp_torch import baselines


def restores(method: str) -> bool:
    """False for a filter, whose cartoon and texture add up to its input."""
    return method not in baselines.names() or baselines.about(method).models_noise


def restoring(method: str) -> dict[str, Any]:
    """Spare a plain denoiser the split that follows it, which such a table does not score."""
    about = baselines.about(method) if method in baselines.names() else None
    is_denoiser = about is not None and about.models_noise and "texture" in about.split_space
    return {"method": method, "options": {"texture": 0} if is_denoiser else {}}
