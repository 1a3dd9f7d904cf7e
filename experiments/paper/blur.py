"""The paper's table for a 4 × 4 mean blur. Its figure shows the cartoons in grey."""

from collections.abc import Sequence

from experiments.paper import tables
from experiments.paper.protocol import Group

FAINT, STRONG = (f"student-t:{scale},blur=mean:4,boundary=periodic" for scale in (0.01, 0.1))
GROUPS = (
    Group(("Boy",), FAINT, "blur-synthetic"),
    Group(("Barbara",), FAINT, "blur"),
    Group(("Sponge_Bob", "Castle", "Bole"), STRONG, "blur-synthetic", grey=True, clrp_beta=2.0),
    Group(("Kodim_wall",), FAINT, "blur", clrp_beta=0.1),
)


def main(argv: Sequence[str] | None = None) -> None:
    tables.run("blur", GROUPS, argv)


if __name__ == "__main__":
    main()
