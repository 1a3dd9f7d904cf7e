"""The paper's pictures: CLRP beside RLRP for each degradation, and every method on one image."""

import io
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.paper import arguments, protocol
from experiments.paper.images import figure_images
from rlrp_torch import Decomposition, snr
from rlrp_torch.comparison.entrants import entrants
from rlrp_torch.comparison.report import replace_file
from rlrp_torch.figures import panels, texture_view
from rlrp_torch.operators import Operator
from rlrp_torch.simulation.degradation import Degradation

TASKS = {
    "denoise-synthetic": "student-t:0.1",
    "mask": "student-t:0.05,mask=scratches",
    "sampling": "student-t:0.1,keep=0.4",
    "blur-synthetic": "student-t:0.01,blur=mean:4,boundary=periodic",
}


def by_task(clean: Tensor) -> Figure:
    rows = []
    for task, recipe in TASKS.items():
        observed, operator = Degradation.parse(recipe)(clean, 0)
        solved = {
            name: _solve(protocol.at_paper_settings(name, task), observed, operator)
            for name in ("CLRP", "RLRP")
        }
        row = {_scored("observed", clean, observed): observed}
        row |= {f"{name} cartoon": parts.cartoon for name, parts in solved.items()}
        row |= {f"{name} texture": texture_view(parts.texture) for name, parts in solved.items()}
        row |= {_scored(name, clean, p.restored): p.restored for name, p in solved.items()}
        rows.append(row)
    return panels(rows, labels=[task.removesuffix("-synthetic") for task in TASKS])


def by_method(clean: Tensor) -> Figure:
    """With each method's automatic weights."""
    observed, operator = Degradation.parse("student-t:0.1")(clean, 0)
    solved = {name: _solve(name, observed, operator) for name in protocol.METHODS}
    restored = {_scored(name, clean, p.restored): p.restored for name, p in solved.items()}
    textures = {name: texture_view(parts.texture) for name, parts in solved.items()}
    return panels([restored, textures], labels=["restored", "texture"])


def _solve(method: Any, observed: Tensor, operator: Operator) -> Decomposition:
    with torch.no_grad():
        return entrants([method])[0].build()(observed, operator)


def _scored(name: str, clean: Tensor, estimate: Tensor) -> str:
    return f"{name}, {snr(clean, estimate).item():.1f} dB"


def main(argv: Sequence[str] | None = None) -> None:
    options = arguments.parser(__doc__).parse_args(argv)
    clean = next(iter(figure_images(options.data, 24 if options.quick else 256).values()))
    for name, draw in (("decompositions", by_task), ("methods", by_method)):
        file = io.BytesIO()
        draw(clean).savefig(file, format="jpeg", dpi="figure", pil_kwargs={"quality": 60})
        replace_file(options.output / f"{name}.jpg", file.getvalue())


if __name__ == "__main__":
    main()
