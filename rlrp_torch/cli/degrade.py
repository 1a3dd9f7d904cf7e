"""`rlrp degrade`: make test inputs from clean images."""

import argparse

from rlrp_torch.cli.options import (
    BLUR_HELP,
    add_cluster_options,
    add_file_options,
    command_parser,
    count,
    executor_from,
)

_DESCRIPTION = """Blur images, add noise, clip them and drop pixels, in that order. It writes
DIR/NAME.EXT, and DIR/masks/NAME.png if pixels are dropped, and prints the command that restores
them."""


def main(argv: list[str]) -> int:
    flags = vars(_parser().parse_intermixed_args(argv))
    from rlrp_torch.folders.degrading import degrade_files
    from rlrp_torch.folders.settings import DegradeSettings

    with executor_from(flags) as executor:
        outcomes = degrade_files(DegradeSettings(**flags, executor=executor))
    return int(any(outcome.status == "failed" for outcome in outcomes))


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("degrade", _DESCRIPTION)
    add_file_options(parser)
    add = parser.add_argument_group("what happens to the images").add_argument
    add(
        *("-d", "--degradation"),
        metavar="RECIPE",
        help="all of it at once, as in rlrp compare: cauchy:0.05,keep=0.4,blur=disk:2; or random, "
        "which draws the noise, and perhaps a mask and a blur, for each image",
    )
    add(
        "--noise",
        metavar="KIND:SCALE",
        help="student-t, cauchy, ged, gaussian, salt-and-pepper, poisson, camera, speckle or "
        "log-speckle, with its scale where white is 1; random; or none (default: student-t:0.1)",
    )
    add("--shape", type=float, help="student-t's degrees of freedom (2), or ged's exponent (1)")
    add(
        "--clip",
        action=argparse.BooleanOptionalAction,
        help="clip to [0, 1]; --no-clip writes floats (default: clip, unless the input is float)",
    )
    add("--keep", type=float, metavar="SHARE", help="keep this share of the pixels")
    add(
        "--mask",
        metavar="FILE",
        help="an image that is white where pixels are kept, stretched to fit; scratches; or random",
    )
    add("--blur", metavar="KERNEL", help=f"{BLUR_HELP}; or random")
    add(
        "--boundary", choices=["reflect", "periodic", "free"], help="of the blur (default: reflect)"
    )
    add("--seed", type=count, default=0, help="of the first image; the next takes one more")
    add_cluster_options(parser)
    return parser
