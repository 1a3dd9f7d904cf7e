"""Sharing files among the processes of torchrun or Lightning Fabric."""

import os
from datetime import timedelta

from torch import distributed


def rank_and_count() -> tuple[int, int]:
    """This process's place among those that run the same command."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    if "RANK" not in os.environ or "WORLD_SIZE" not in os.environ:
        return 0, 1
    rank, count = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    if not 0 <= rank < count:
        raise ValueError(f"the environment has RANK={rank}, but WORLD_SIZE={count}")
    return rank, count


def wait_for_all() -> None:
    """torchrun ends every process when one exits with an error, so none may exit early."""
    if rank_and_count()[1] == 1 or "TORCHELASTIC_RUN_ID" not in os.environ:
        return
    if distributed.is_initialized():
        return  # The caller's own script decides when to exit.
    distributed.init_process_group("gloo", timeout=timedelta(days=7))
    distributed.barrier()
    distributed.destroy_process_group()
