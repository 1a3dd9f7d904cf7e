"""The paper's table for random sampling. Its probability of 0.4 is read as the share kept."""

from collections.abc import Sequence

from experiments.paper import tables
from experiments.paper.protocol import Group

SAMPLED = "student-t:0.1,keep=0.4"
GROUPS = (
    Group(("Barbara",), SAMPLED, "sampling", half=False),
    Group(("Kodim_wall", "Sponge_Bob", "Castle", "Bole"), SAMPLED, "sampling"),
)


def main(argv: Sequence[str] | None = None) -> None:
    tables.run("sampling", GROUPS, argv)


if __name__ == "__main__":
    main()
