"""`rlrp check`: compare a GPU's results with the CPU's, and print a table."""

import os
import platform

from rlrp_torch import __version__
from rlrp_torch._support.messages import describe, say
from rlrp_torch.cli.options import command_parser

_DESCRIPTION = """Run every solver, network and baseline on the CPU and on a GPU, with every
operator, prior and loss, and print how far the results lie apart. On CUDA the solvers also run as
replayed graphs. The status is 1 if any differ. Nothing is downloaded or written."""


def main(argv: list[str]) -> int:
    parser = command_parser("check", _DESCRIPTION)
    add = parser.add_argument
    add("--device", default="cuda", help="such as cuda (the default), cuda:1 or mps")
    add("--seed", type=int, default=0, help="draws the images, and what meets what (default: 0)")
    add("--deterministic", action="store_true", help="allow only deterministic algorithms")
    arguments = parser.parse_args(argv)

    if arguments.deterministic:  # Older versions of torch refuse matrix products without it.
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")

    import torch

    from rlrp_torch._support.devices import choose_device
    from rlrp_torch._support.tensors import can_capture
    from rlrp_torch.comparison.devices import agreement, cases, replays_of

    torch.use_deterministic_algorithms(arguments.deterministic)
    device = choose_device(arguments.device)
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    say(f"rlrp {__version__}, torch {torch.__version__}, {platform.system()}")
    say(f"{device} ({hardware}), seed {arguments.seed}, deterministic: {arguments.deterministic}\n")
    say("| Case | Difference | Of the gradient | Gap | Excess | CPU, s | Device, s | Verdict |")
    say("| --- |" + " ---: |" * 6 + " --- |")
    verdicts, chosen = [], list(cases(arguments.seed))
    # Replays come last, since a capture that fails can leave the device unusable.
    chosen += list(replays_of(chosen)) if can_capture(torch.empty(0, device=device)) else []
    for case in chosen:
        try:
            found = agreement(case, device)
        except Exception as error:  # Whatever a device refuses belongs in the table.
            cells, verdict = [""] * 6, f"FAILS: {describe(error)}"
        else:
            measures = found.difference, found.gradient, found.gap, found.excess
            cells = ["" if value is None else f"{value:.1e}" for value in measures]
            cells += [f"{seconds:.2f}" for seconds in found.seconds]
            verdict = "agrees" if found.holds else "DIFFERS"
        verdicts.append(verdict == "agrees")
        say(f"| {' | '.join([case.name, *cells, verdict])} |")
    say(f"\n{sum(verdicts)} of {len(verdicts)} cases agree.")
    return 0 if all(verdicts) else 1
