"""Matrix products in true float32, whatever the user has chosen for the rest of a program.

With TF32 or bfloat16 products an SVT errs by a thousandth, and a solve never settles.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
# The setting belongs to the process, so the first solve to come changes it for all threads, and
# the last to leave puts it back.
_LOCK = threading.Lock()
_restorers: list[Callable[[], None]] = []


@contextmanager
def exact_products() -> Iterator[None]:
    with _LOCK:
        _restorers.append(_restorers[0] if _restorers else _raise_precision())
    try:
        yield
    finally:
        with _LOCK:
            restore = _restorers.pop()
            if not _restorers:
                restore()


def _raise_precision() -> Callable[[], None]:
    """Torch has a setting for each backend and an older one for all, which must not disagree."""
    own, overall = [backend.fp32_precision for backend in _BACKENDS], "highest"
    if set(own) <= {"none", "ieee"}:
        return lambda: None
    inherited = torch.backends.fp32_precision  # type: ignore[attr-defined]
    with suppress(RuntimeError):  # It cannot be read once the newer ones have been used.
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(_BACKENDS, own, strict=True):
            backend.fp32_precision = "none" if precision == inherited else precision

    return restore
