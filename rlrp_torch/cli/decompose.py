"""`rlrp decompose`: its flags. The work is in `folders`, which is imported after they are read."""

import argparse
import gc
import importlib
import sys
from collections import Counter

from rlrp_torch._support.messages import say
from rlrp_torch.cli.options import (
    BLUR_HELP,
    add_cluster_options,
    add_file_options,
    command_parser,
    count,
    executor_from,
)
from rlrp_torch.terms.names import LOSSES, PRIORS

_DESCRIPTION = """Split images into a cartoon and a texture, and restore them. For each input it
writes NAME.cartoon.EXT, NAME.texture.EXT, NAME.restored.EXT and NAME.report.json. In an integer
file a texture of zero is mid-grey; a float file holds it signed. Started again, it skips what is
finished."""


def main(argv: list[str]) -> int:
    flags = vars(_parser().parse_intermixed_args(argv))
    _import_torch_quickly()
    from rlrp_torch.folders.run import decompose_files
    from rlrp_torch.parallel.ranks import rank_and_count, wait_for_all

    with executor_from(flags) as executor:
        outcomes = decompose_files(**flags, executor=executor)
    counts: Counter[str] = Counter(outcome.status for outcome in outcomes)
    if not flags["quiet"]:
        rank, ranks = rank_and_count()
        statuses = [s for s in ("finished earlier", "decomposed", "failed") if s in counts]
        summary = ", ".join(f"{counts[status]} {status}" for status in statuses)
        process = f"process {rank}: " if ranks > 1 else ""
        say(f"{process}{summary or 'nothing to do'}; outputs are in {flags['output']}")
    wait_for_all(*rank_and_count())
    return int("failed" in counts)


def _import_torch_quickly() -> None:
    """Keep the garbage collector off torch's own objects, which live until the process ends."""
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        importlib.import_module("torch")
        gc.freeze()
    finally:
        gc.enable()


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("decompose", _DESCRIPTION)
    add = add_file_options(parser, white="1, or as --model was trained").add_argument
    add(
        "--residual",
        action="store_true",
        help="also write what neither part explains, the noise and the outliers: NAME.residual.EXT",
    )
    add("--figure", action="store_true", help="also draw the parts side by side: NAME.figure.png")

    add = parser.add_argument_group("what happened to the images").add_argument
    add(
        "--mask",
        metavar="FILE",
        help="an image that is white where pixels are known and black where they are missing; "
        "or a folder of masks named like the inputs; or nan, for the pixels that are NaN",
    )
    add("--invert-mask", action="store_true", help="black is known, and white is missing")
    add("--fill", action="store_true", help="fill in nodata voids, which otherwise stay voids")
    add("--blur", metavar="KERNEL", help=BLUR_HELP)
    add(
        "--boundary",
        choices=["reflect", "periodic", "free"],
        help="what lies beyond the edges, for the blur and the solver; free for a real blur, "
        "which drew light from outside the frame (default: reflect, or free for a dark border)",
    )
    add("--noise", type=float, metavar="LEVEL", help="where white is 1 (default: estimated)")
    add(
        "--clipped",
        action=argparse.BooleanOptionalAction,
        help="treat the darkest and brightest pixels as cut off there "
        "(default: with --loss tukey or cauchy, and for highlights under a blur)",
    )

    add = parser.add_argument_group("method").add_argument
    add(
        "--model",
        metavar="FILE",
        help="in place of the classical solver: pretrained, for the shipped network; "
        "or a model or checkpoint from rlrp train",
    )
    add(
        "--pattern",
        action="store_true",
        help="count only a regular pattern as texture, such as a halftone screen, canvas or moire; "
        "it uses the shipped network, unless --model names another",
    )
    add(
        "--stack",
        action="store_true",
        help="restore the pages or bands of each file together: a cube, a z-stack or a time series",
    )
    add(
        "--volume",
        action="store_true",
        help="take the pages of each file as the slices of a volume, and smooth across them too",
    )
    add(
        "--spacing",
        type=float,
        nargs=3,
        metavar=("Z", "Y", "X"),
        help="the distances between a volume's voxels (default: the file's calibration, or equal)",
    )
    add(
        "--scale",
        type=float,
        metavar="FACTOR",
        help="let patterns this many times coarser count as texture, as in a finer scan",
    )
    add(
        "--trust",
        action="append",
        default=[],
        metavar="MODULE",
        help="let the model file build your own classes: mine, mine.Model or mine.py:Model",
    )

    add = parser.add_argument_group("the classical solver").add_argument
    add("--texture", type=float, metavar="AMOUNT", help="above 1, more goes to the texture")
    add(
        "--edges",
        action=argparse.BooleanOptionalAction,
        help="keep the cartoon's outlines sharp (default, unless --tau, --mu or --prior is given)",
    )
    add("--loss", choices=list(LOSSES), help="default: huber")
    add(
        "--prior",
        choices=list(PRIORS),
        help="where the texture has low rank (default: global); patches suits oblique texture, "
        "but splits worse and is far slower; planes splits a video into its background and what "
        "moves; stripes takes a sensor's stripes, and also writes NAME.destriped.EXT",
    )
    add(
        "--colour",
        "--color",
        choices=["separate", "coupled"],
        help="default: coupled with edges, and else separate",
    )
    add("--variation", choices=["isotropic", "anisotropic"], help="default: isotropic")
    add(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="keep the restored image within these, where white is 1; HIGH may be inf "
        "(default: not below 0 under a blur, if the input is not)",
    )
    add("--tau", type=float, help="the weight of the cartoon's total variation (default: chosen)")
    add("--mu", type=float, help="the weight of the texture's nuclear norm (default: chosen)")
    add("--c", type=float, help="the residual at which the loss turns robust (default: chosen)")
    add("--tol", type=float, help="the tolerance at which to stop")
    add("--max-iter", type=count, metavar="N", help="the most iterations")
    add("--gap", action="store_true", help="put the certified duality gap in the report")

    add = parser.add_argument_group("running").add_argument
    add(
        "--tile",
        type=count,
        metavar="SIDE",
        help="solve in overlapping tiles of this side, or whole if 0 "
        "(default: 1024 for images above 4 megapixels, or above 2 with --model)",
    )
    add("--device", help="cpu, cuda, cuda:1, mps, ... (default: cuda if there is one, else cpu)")
    add("-q", "--quiet", action="store_true", help="show only errors and warnings")
    add_cluster_options(parser)
    return parser
