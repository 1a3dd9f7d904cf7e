"""SNR against the intensity of Student-t noise."""

from collections.abc import Sequence

from experiments.paper import arguments, sweeps

INTENSITIES = (0.02, 0.05, 0.1, 0.2, 0.3)


def main(argv: Sequence[str] | None = None) -> None:
    options = arguments.comparing_parser(__doc__).parse_args(argv)
    scales = INTENSITIES[::4] if options.quick else INTENSITIES
    recipes = {str(scale): f"student-t:{scale}" for scale in scales}
    sweeps.run("intensity", recipes, "Noise intensity", options, lines=True)


if __name__ == "__main__":
    main()
