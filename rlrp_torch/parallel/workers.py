"""Hand tasks to any executor, a few at a time, or else do them in this process."""

import pickle
import sys
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from functools import cached_property, partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple

import cloudpickle

from rlrp_torch import __version__
from rlrp_torch._support.messages import describe, show
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.parallel.remote import Reply, Run, forget, rlrp_task, this_process

TASKS_PER_WORKER = 4
_MOST_LOST = 8  # Beyond a few, the fault lies with the cluster and not with the tasks.


class Task(NamedTuple):
    """A worker calls `function(context, *arguments)`, and this process gives `then` the result."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    then: Callable[[Any], object]


class Workers:
    """The processes of an executor, each with its own copy of `context`; or this one alone.

    An executor does not tell how many workers it has, nor which are new. So a task first goes out
    without the context, and a worker that lacks it asks at once. Each worker that answers makes
    room for a few more tasks in flight.
    """

    def __init__(self, executor: Executor | None, context: object) -> None:
        if not isinstance(executor, Executor | None):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as a Dask client's "
                f"get_executor(), not {type(executor).__name__}"
            )
        self.executor, self.context = executor, context
        self._added: deque[Task] = deque()
        self._seen: set[str] = set()

    def add(self, task: Task) -> None:
        """Put a task before those that `run` has not begun."""
        self._added.append(task)

    def run(self, tasks: Iterable[Task] = ()) -> None:
        """Do these tasks, and all that are added. They are taken only as there is room."""
        given = iter(tasks)
        if self.executor is not None:
            self._share_out(self.executor, given)
        else:
            while task := self._next(given):
                task.then(task.function(self.context, *task.arguments))

    def map(
        self,
        function: Callable[..., Any],
        calls: Iterable[tuple[object, tuple[Any, ...]]],
        on_result: Callable[[], object] = lambda: None,
    ) -> list[Any]:
        """The results in order, for calls that are each a name and the arguments."""
        results: dict[int, Any] = {}

        def keep(index: int, result: Any) -> None:
            results[index] = result
            on_result()

        self.run(
            Task(str(name), function, arguments, partial(keep, index))
            for index, (name, arguments) in enumerate(calls)
        )
        return [results[index] for index in range(len(results))]

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if self.executor is not None:
            forget(self._run)  # An executor's threads keep their copy in this process.

    def _next(self, given: Iterator[Task]) -> Task | None:
        return self._added.popleft() if self._added else next(given, None)

    @cached_property
    def _run(self) -> Run:
        folders = str(Path.cwd()), str(Path(sys.path[0]).resolve())
        return Run(uuid.uuid4().hex, this_process(), __version__, *folders)

    @cached_property
    def _packed(self) -> bytes:
        return _pickled(self.context)

    def _share_out(self, executor: Executor, given: Iterator[Task]) -> None:
        flying: dict[Future[bytes], Task] = {}
        landed: SimpleQueue[Future[bytes]] = SimpleQueue()
        lost: list[tuple[Task, Exception]] = []

        def send(task: Task, context: bytes | None) -> None:
            call = _pickled((task.function, task.arguments))
            try:
                future = executor.submit(rlrp_task, self._run, context, call)
            except Exception as error:
                lost.append((task, error))
            else:
                flying[future] = task
                future.add_done_callback(landed.put)

        try:
            while True:
                room = len(flying) < TASKS_PER_WORKER * max(len(self._seen), 1)
                if room and len(lost) < _MOST_LOST and (task := self._next(given)):
                    send(task, None)
                    continue
                if not flying:
                    break
                future = landed.get()
                task = flying.pop(future)
                try:
                    reply: Reply = pickle.loads(future.result())
                except Exception as error:  # The executor's own: a task's comes in its reply.
                    lost.append((task, error))
                    continue
                self._seen.add(reply.process)
                if reply.lacks_context:
                    send(task, self._packed)
                else:
                    task.then(_result(reply))
        finally:
            for future in flying:
                future.cancel()
        if lost:
            names = ", ".join(dict.fromkeys(task.name for task, _ in lost[:_MOST_LOST]))
            raise ChildProcessError(
                f"the workers could not finish {names}. What is finished is kept for a new run; if "
                f"memory ran out, use fewer workers. The cause: {describe(lost[0][1])}"
            ) from lost[0][1]


def _pickled(thing: object) -> bytes:
    try:
        return cloudpickle.dumps(thing)
    except (TypeError, RuntimeError, pickle.PicklingError) as error:
        raise ValueError(
            f"the work cannot be sent to a worker: {describe(error)}; give methods and metrics by "
            "their files or import paths, which each worker loads"
        ) from error


def _result(reply: Reply) -> Any:
    """As if the task had run here: its messages come out, and its error is raised."""
    for text, stream in ((reply.out, sys.stdout), (reply.err, sys.stderr)):
        if text:
            show(text.removesuffix("\n"), stream)
    for message, category in reply.warned:
        warn_caller(message, category)
    if reply.error is not None:
        raise reply.error
    return reply.result
