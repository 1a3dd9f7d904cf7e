"""The paper's table for a drawn mask."""

from collections.abc import Sequence

from experiments.paper import tables
from experiments.paper.protocol import Group

GROUPS = (Group(("Kodim_wall", "Barbara_RGB"), "student-t:0.05,mask={mask}", "mask"),)


def main(argv: Sequence[str] | None = None) -> None:
    tables.run("mask", GROUPS, argv)


if __name__ == "__main__":
    main()
