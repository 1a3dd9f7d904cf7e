"""Warnings that point at the caller's own line."""

import inspect
import warnings

_OWN_PACKAGES = ("rlrp_torch", "torch")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Python shows a warning once for each line, so one blamed on a line of ours is soon lost."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _OWN_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
