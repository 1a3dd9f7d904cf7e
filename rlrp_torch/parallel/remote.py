"""A worker's side of a run. A Dask scheduler imports this module too, so it loads no torch."""

import io
import os
import pickle
import socket
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from rlrp_torch import __version__

_MOST_CONTEXTS = 2  # Two runs may share a cluster without loading their models in turn.
_contexts: dict[str, Any] = {}
# The random state, the CPU clock, the working folder and the streams belong to the whole process.
_ONE_AT_A_TIME = threading.Lock()


class Run(NamedTuple):
    """The process that hands out the tasks, and what its relative paths and imports start from."""

    token: str
    process: str
    release: str
    folder: str
    script_folder: str


@dataclass
class Reply:
    """What became of a task, and what it printed. If `lacks_context`, it has not been tried."""

    process: str
    lacks_context: bool = False
    result: Any = None
    error: Exception | None = None
    out: str = ""
    err: str = ""
    warned: list[tuple[str, type[Warning]]] = field(default_factory=list)


def this_process() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"


def rlrp_task(run: Run, context: bytes | None, call: bytes) -> bytes:
    """Call a pickled function on the run's context, which this process unpickles only once."""
    reply = Reply(this_process())
    with _ONE_AT_A_TIME:
        reply.lacks_context = context is None and run.token not in _contexts
        if not reply.lacks_context:
            try:
                reply.result = _call(run, context, call, reply)
            except Exception as error:
                error.add_note(f"On the worker {reply.process}:\n{traceback.format_exc()}")
                reply.error = error
    return cloudpickle.dumps(reply)


def forget(run: Run) -> None:
    _contexts.pop(run.token, None)


def _call(run: Run, context: bytes | None, call: bytes, reply: Reply) -> Any:
    if run.release != __version__:
        raise ValueError(
            f"the worker {reply.process} has rlrp_torch {__version__}: install {run.release} there"
        )
    if not Path(run.folder).is_dir():
        raise FileNotFoundError(
            f"the worker {reply.process} does not see {run.folder}: start from a shared folder"
        )
    is_thread = reply.process == run.process  # It prints and warns in the right place already.
    with chdir(run.folder):
        if context is not None and run.token not in _contexts:
            if len(_contexts) == _MOST_CONTEXTS:
                del _contexts[next(iter(_contexts))]
            sys.path += [] if run.script_folder in sys.path else [run.script_folder]
            # What loading has to say, the run said when it built the same things.
            with nullcontext() if is_thread else _overheard(Reply(reply.process)):
                _contexts[run.token] = pickle.loads(context)
        with nullcontext() if is_thread else _overheard(reply):
            function, arguments = pickle.loads(call)
            return function(_contexts[run.token], *arguments)


@contextmanager
def _overheard(reply: Reply) -> Iterator[None]:
    with (
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
        warnings.catch_warnings(record=True) as warned,
    ):
        try:
            yield
        finally:
            reply.out, reply.err = out.getvalue(), err.getvalue()
            reply.warned = [(str(each.message), each.category) for each in warned]
