"""The pages of a stack, made one at a time, so that memory holds only the stored samples."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from rlrp_torch.files.picture import Picture

Item = TypeVar("Item")
Pages = Sequence[Picture]


def on_demand(count: int, make: Callable[[int], Item]) -> Sequence[Item]:
    """A single item is made at once, which frees whatever `make` holds."""
    return [make(0)] if count == 1 else _OnDemand(count, make)


def changed(pages: Pages, change: Callable[[Picture], Item]) -> Sequence[Item]:
    return on_demand(len(pages), lambda index: change(pages[index]))


class _OnDemand(Sequence[Item]):
    def __init__(self, count: int, make: Callable[[int], Item]) -> None:
        self.indices, self.make = range(count), make

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[Item]:
        return map(self.make, self.indices)

    def __getitem__(self, index: Any) -> Any:
        return self.make(self.indices[index])
