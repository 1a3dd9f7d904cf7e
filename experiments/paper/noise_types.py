"""SNR under three heavy-tailed noises. The paper states neither intensity nor GED's exponent."""

from collections.abc import Sequence

from experiments.paper import arguments, sweeps

RECIPES = {"Student-t(2)": "student-t:0.1", "Cauchy": "cauchy:0.1", "GED(1)": "ged:0.1"}


def main(argv: Sequence[str] | None = None) -> None:
    options = arguments.comparing_parser(__doc__).parse_args(argv)
    sweeps.run("noise_types", RECIPES, "Noise of intensity 0.1", options, lines=False)


if __name__ == "__main__":
    main()
