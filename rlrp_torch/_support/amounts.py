"""An amount of degradation: one number, or a range to draw from, written LOW..HIGH."""

import math
from collections.abc import Sequence

import torch

Amount = float | tuple[float, float]


def parse_amount(value: float | str | Sequence[float], name: str) -> Amount:
    """Read 0.1, "0.1", "0.03..0.2" or (0.03, 0.2). `name` goes into the error."""
    ends = value.split("..") if isinstance(value, str) else value
    try:
        numbers = [float(end) for end in ends] if isinstance(ends, Sequence) else [float(ends)]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) not in (1, 2) or not 0 <= numbers[0] <= numbers[-1] < math.inf:
        raise ValueError(f"{name} must be a number from 0 up or a range LOW..HIGH, got {value!r}")
    return numbers[0] if numbers[0] == numbers[-1] else (numbers[0], numbers[1])


def bounds(amount: Amount) -> tuple[float, float]:
    """The least and the greatest value that `amount` can take."""
    return amount if isinstance(amount, tuple) else (amount, amount)


def draw(amount: Amount, generator: torch.Generator, *, log: bool = False) -> float:
    """The number, or a uniform draw; with `log`, log-uniform unless the range starts at 0."""
    if not isinstance(amount, tuple):
        return amount
    low, high = amount
    share = torch.rand((), generator=generator, dtype=torch.float32).item()
    return low * (high / low) ** share if log and low > 0 else low + (high - low) * share


def amount_text(amount: Amount) -> str:
    """The text that `parse_amount` reads back."""
    return "..".join(f"{end:.15g}" for end in dict.fromkeys(bounds(amount)))
