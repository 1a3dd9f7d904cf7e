"""`rlrp compare`: score methods against each other, and write tables."""

import argparse
from pathlib import Path

from rlrp_torch._support.messages import note, say
from rlrp_torch.cli.options import add_cluster_options, add_reading_options, executor_from


def main(argv: list[str]) -> int:
    """The status is 1 if any cell failed, although every report is written."""
    parser = _parser()
    flags = vars(parser.parse_args(argv))

    from rlrp_torch.comparison import compare
    from rlrp_torch.comparison.config import read_config
    from rlrp_torch.comparison.entrants import method_names

    settings = (read_config(flags.pop("config")) if "config" in flags else {}) | flags
    if "output" not in settings:
        parser.error("name a folder for the reports, with -o or the key output")
    with executor_from(settings) as executor:
        results = compare(**{"methods": method_names(), **settings}, executor=executor)
    say(str(results))
    note(f"wrote {Path(settings['output'], 'index.html')} and the tables beside it")
    failures = results.select(status="failed")
    for method, error in {cell.method: cell.error for cell in failures}.items():
        note(f"{method} failed: {error}")
    return 1 if failures else 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rlrp compare",
        description="Score every method on the same observations of every image. Run it again to "
        "resume, or to add methods: only new and changed cells are computed.",
        epilog="example: rlrp compare -m RLRP CLRP my_file.py:MyModel -i photos "
        "-d student-t:0.1 cauchy:0.05,keep=0.4 --tune-on other_photos -o comparison",
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
    add("config", nargs="?", help="a YAML file with the main options as keys; flags override it")
    add("-o", "--output", metavar="DIR", help="the folder for the reports and the journal")
    add(
        *("-m", "--methods"),
        nargs="+",
        metavar="METHOD",
        help="names, model files, import paths or folders of results (default: every name)",
    )
    add(
        *("-i", "--images"),
        nargs="+",
        metavar="PATH",
        help="clean files, folders, bundled images or synthetic:COUNT "
        "(default: camera brick synthetic:2)",
    )
    add(
        *("-d", "--degradations"),
        nargs="+",
        metavar="RECIPE",
        help="NOISE:SCALE[,keep=SHARE][,mask=FILE][,blur=KERNEL], random or none "
        "(default: student-t:0.1)",
    )
    add("--seeds", type=int, metavar="N", help="observations of each image (default: 1)")
    add("--size", type=int, metavar="N", help="use only the central N × N pixels")
    add("--grey", action="store_true", help="read colour files as grey")
    add("--cartoons", metavar="DIR", help="the true cartoon of each file, under the same name")
    add_reading_options(parser)
    add("--tune-on", nargs="+", metavar="PATH", help="other images, to search options on")
    add("--trials", type=int, metavar="N", help="settings that each method may try (default: 20)")
    add("--tune-for", metavar="MEASURE", help="snr (default), ssim or cartoon_psnr")
    add(
        "--metrics",
        nargs="+",
        metavar="FUNCTION",
        help="measures of your own, such as mine.py:edge_error, each (parts, truth) -> number",
    )
    add("--pictures", type=int, metavar="N", help="images on the page and in figures (default: 4)")
    add(
        "--zoom",
        metavar="X,Y[,SIDE]",
        help="the centre of the figures' insets (default: where the methods differ most)",
    )
    add("--redo", nargs="+", metavar="NAME", help="compute these rows again")
    add("--device", help="cpu (default), cuda, cuda:1, mps, ...")
    add("--no-progress", dest="progress", action="store_false", help="show no progress bar")
    add_cluster_options(parser)
    return parser
