"""Processes that torchrun or a job array starts with one command, each for every n-th file."""

import os
import sys
from datetime import timedelta

from tqdm import tqdm

_BAR = "{l_bar}{bar}| {n:.1f}/{total} images [{elapsed}<{remaining}]"
_LOG_SECONDS = 10


def rank_and_count() -> tuple[int, int]:
    """This process's place among those that run the same command."""
    if "RANK" not in os.environ or "WORLD_SIZE" not in os.environ:
        return 0, 1
    rank, count = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    if not 0 <= rank < count:
        raise ValueError(f"the environment has RANK={rank}, but WORLD_SIZE={count}")
    return rank, count


def progress_bar(total: int, *, quiet: bool, rank: int) -> tqdm:
    """A terminal shows the first process's bar. A log gets a line from each, now and then."""
    terminal = sys.stderr.isatty()
    return tqdm(
        total=total,
        disable=quiet or (terminal and rank > 0),
        bar_format=_BAR if terminal else _BAR + "\n",
        delay=0 if terminal else _LOG_SECONDS,
        mininterval=0.1 if terminal else _LOG_SECONDS,
        miniters=0,
        smoothing=0,
        leave=not terminal,
    )


def wait_for_all(rank: int, ranks: int) -> None:
    """torchrun ends every process when one exits with an error, so none may exit early."""
    if ranks > 1 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        from torch.distributed import rendezvous

        store, *_ = next(rendezvous("env://"))  # torchrun's own.
        store.set(f"rlrp/{rank}", "done")
        store.wait([f"rlrp/{other}" for other in range(ranks)], timedelta(days=7))
