"""The paper's table for Φ = I."""

from collections.abc import Sequence

from experiments.paper import tables
from experiments.paper.protocol import Group

GROUPS = (
    Group(("Boy",), "student-t:0.1", "denoise-synthetic"),
    Group(("Barbara", "TomJerry"), "student-t:0.1", "denoise", half=False),
    Group(("Towel", "Stone", "Sponge_Bob", "Castle", "Bole"), "student-t:0.2", "denoise"),
)


def main(argv: Sequence[str] | None = None) -> None:
    tables.run("denoising", GROUPS, argv)


if __name__ == "__main__":
    main()
