"""Warnings that point at the caller's own line."""

import inspect
import sys
import warnings

_OWN_PACKAGES = ("rlrp_torch", "torch")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Python shows a warning once for each line, so one blamed on a line of ours is soon lost."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _OWN_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def called_by_user() -> bool:
    """Whether the function that asks was called from outside the package.

    Solvers build masks and blurs of their own, about which a user needs no advice.
    """
    return sys._getframe(2).f_globals.get("__name__", "").split(".")[0] not in _OWN_PACKAGES
