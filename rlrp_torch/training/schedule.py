"""How far a run has come, and the learning rate that follows from it."""

import math

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer


def progress(trainer: Trainer) -> float:
    """The share of `max_steps`, `max_epochs` or `max_time` that is spent, the greatest; else 0."""
    shares = [trainer.global_step / trainer.max_steps if trainer.max_steps > 0 else 0.0]
    if (epochs := trainer.max_epochs or 0) > 0 and 0 < trainer.num_training_batches < math.inf:
        each = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
        shares.append(trainer.global_step / (epochs * each))
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (remaining := timer.time_remaining()) is not None:
            elapsed = timer.time_elapsed()
            shares.append(elapsed / (elapsed + remaining) if remaining > 0 else 1.0)
    return min(max(shares), 1.0)


def is_endless(trainer: Trainer) -> bool:
    """Whether nothing but the end of the data would end the run."""
    timed = any(isinstance(callback, Timer) for callback in trainer.callbacks)  # type: ignore[attr-defined]
    return not (timed or trainer.max_steps >= 0 or isinstance(trainer.limit_train_batches, int))


def rate_share(step: int, spent: float, warmup: int, hold: float = 0.0) -> float:
    """A linear rise over `warmup` steps, times a linear fall to zero after the share `hold`."""
    return min((step + 1) / (warmup + 1), 1.0) * min((1 - spent) / (1 - hold), 1.0)
