"""Other ways to read the paper where its figures do not come out. Every reading tried is listed.

CLRP and the iteration counts are the check: a right reading must match them too.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from experiments.paper import arguments, protocol
from experiments.paper.images import paper_image
from rlrp_torch import Decomposition, add_noise, snr
from rlrp_torch.comparison.entrants import entrants
from rlrp_torch.comparison.formats import Table
from rlrp_torch.comparison.report import replace_file
from rlrp_torch.simulation.crop import centre
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.solvers.inputs import NonFiniteError


@dataclass(frozen=True)
class Reading:
    """`start` replaces the hidden pixels of u⁰: "noise" alone, or the "unsampled" noisy image."""

    name: str
    recipe: str
    task: str
    half: bool = False
    start: str | None = None
    changes: dict[str, Any] = field(default_factory=dict)


NOISE, KEPT = "student-t:0.1", "student-t:0.1,keep=0.4"
BLUR = "student-t:0.01,blur=mean:4,boundary=periodic"
SHORTER = {"sigma": 0.35, "eta": 0.35}
READINGS = {
    ("sampling", "Barbara"): [
        *(
            Reading(f"{keep:.0%} kept, noise {scale}", f"student-t:{scale},keep={keep}", "sampling")
            for scale in (0.1, 0.05, 0.01)
            for keep in (0.4, 0.6)
        ),
        Reading("40% kept, noise 0.1 added after sampling", KEPT, "sampling", start="noise"),
        Reading("40% kept, noise 0.1, 256 × 256", KEPT, "sampling", half=True),
        Reading("40% kept, noise 0.1, started unsampled", KEPT, "sampling", start="unsampled"),
        Reading("40% kept, noise 0.1, ε = 1e-3", KEPT, "sampling", changes={"tol": 1e-3}),
    ],
    ("denoising", "TomJerry"): [
        Reading("as stated", NOISE, "denoise"),
        Reading("noise 0.05", "student-t:0.05", "denoise"),
        Reading("256 × 256", NOISE, "denoise", half=True),
        Reading("Boy's settings", NOISE, "denoise-synthetic"),
        Reading("ε = 1e-3", NOISE, "denoise", changes={"tol": 1e-3}),
        Reading("c = 0.02", NOISE, "denoise", changes={"c": 0.02}),
        Reading("c = 0.005", NOISE, "denoise", changes={"c": 0.005}),
    ],
    ("blur", "Boy"): [
        Reading("as stated", BLUR, "blur-synthetic"),
        Reading("σ = η = 0.35", BLUR, "blur-synthetic", changes=SHORTER),
    ],
    ("blur", "Barbara"): [
        Reading("as stated", BLUR, "blur"),
        Reading("256 × 256", BLUR, "blur", half=True),
        Reading("256 × 256, σ = η = 0.35", BLUR, "blur", half=True, changes=SHORTER),
        Reading("the same, run on", BLUR, "blur", half=True, changes={**SHORTER, "tol": 0}),
    ],
}


def row(reading: Reading, clean: Tensor) -> list[str]:
    clean = F.avg_pool2d(clean, 2) if reading.half else clean
    observed, operator = Degradation.parse(reading.recipe)(clean, 0)
    start = None
    if reading.start is not None:
        beneath = clean if reading.start == "unsampled" else torch.zeros_like(clean)
        hidden = add_noise(beneath, "student-t", 0.1, clip=True, seed=1)
        start = Decomposition.of(observed + hidden - operator.A(hidden), torch.zeros_like(clean))
    cells = [reading.name, f"{snr(clean, observed).item():.2f}"]
    for name in ("RLRP", "CLRP"):
        if name == "CLRP" and (start is not None or reading.changes):
            return [*cells, "–"]
        spec = protocol.at_paper_settings(name, reading.task, **reading.changes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The paper's steps break its own condition.
            call = {} if start is None else {"warm_start": start}
            try:
                parts = entrants([spec])[0].build()(observed, operator, **call)
            except NonFiniteError:
                cells.append("NaN")
                continue
        cells.append(f"{snr(clean, parts.restored).item():.2f} ({parts.iterations.item()})")
    return cells


def main(argv: Sequence[str] | None = None) -> None:
    options = arguments.parser(__doc__).parse_args(argv)
    tables = []
    for (table, image), readings in READINGS.items():
        clean = centre(paper_image(options.data, image), 16 if options.quick else None)
        printed = [protocol.printed(table)[image, method] for method in ("RLRP", "CLRP")]
        rows = [["printed", "–", *(f"{p['snr']} ({p['iterations']})" for p in printed)]]
        rows += [row(reading, clean) for reading in readings]
        title = f"{table}: {image if options.data else 'a bundled stand-in'}"
        note = "SNR in dB (iterations). RLRP and CLRP are as published."
        tables.append(Table(title, ["Reading", "Input", "RLRP", "CLRP"], rows, range(1, 4), note))
        print(tables[-1].markdown(), flush=True)
    replace_file(options.output / "readings.md", "\n".join(table.markdown() for table in tables))


if __name__ == "__main__":
    main()
