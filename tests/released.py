"""The calls whose outputs commit 903df3e fixed for good.

With that commit installed, `python tests/released.py` writes samples/version1. It is never run
again: a later version of a format gets a folder of its own.
"""

import math
from pathlib import Path

import safetensors.torch
import torch
from examples import Halve

import rlrp_torch as rl

FOLDER = Path(__file__).parent / "samples" / "version1"
OUTPUTS = FOLDER / "outputs.safetensors"
WEIGHTS = {"tau": 0.05, "mu": 0.5, "c": 0.1}
ANY = ("grey", "colour", "grey as RGB", "bordered", "mask", "blur", "mask after blur", "other")
PLAIN = ANY[:4]

STORED = {
    "unrolled-pps": (*PLAIN, "told"),
    "unrolled-pdhg": ANY,
    "unrolled-patches": ("grey",),
    "unrolled-predictor": ("grey", "mask"),
    "implicit-pps": ("grey", "colour"),
    "implicit-pdhg": ("mask", "blur"),
    "specialists": (*ANY, "told"),
    "tiled-unrolled": ("bordered",),
    "tiled-network": ("bordered",),
    "cnn": (*PLAIN, "mask", "blur"),
    "tv": ("grey", "bordered"),
    "pps": ("grey",),
}

GIVEN = {
    "PPS": (lambda: rl.PPS(**WEIGHTS), PLAIN),
    "PPS, paper": (
        lambda: rl.PPS(**WEIGHTS, beta=2, start="paper", boundary="periodic"),
        PLAIN[:1],
    ),
    "PPS, coupled": (lambda: rl.PPS(**WEIGHTS, colour="coupled", clip=(0.2, 0.8)), ("colour",)),
    "PPS, tukey": (lambda: rl.PPS(**WEIGHTS, loss="tukey", tol=0, max_iter=9), ("grey",)),
    "PPS, blocks": (lambda: rl.PPS(**WEIGHTS, prior="blocks", tol=0, max_iter=9), ("grey",)),
    "PPS, squared": (lambda: rl.PPS(0.05, math.inf, loss="squared"), ("mask", "blur")),
    "PDHG": (lambda: rl.PDHG(**WEIGHTS, tol=1e-3), ANY),
    "PDHG, paper": (lambda: rl.PDHG(**WEIGHTS, sigma=0.3, eta=0.3, tol=0, max_iter=9), ("mask",)),
    "decompose": (lambda: lambda *call: rl.decompose(*call, **WEIGHTS), ANY),
    "UnrolledPPS": (lambda: rl.UnrolledPPS(4, **WEIGHTS), ("grey",)),
    "UnrolledPDHG": (lambda: rl.UnrolledPDHG(4, **WEIGHTS), ("blur",)),
}


def outputs(method, case):
    """The cartoon and the texture. The inputs are formulas, so that no generator can move them."""
    ramp = torch.arange(3 * 20 * 24, dtype=torch.float64).view(1, 3, 20, 24)
    noise = (ramp * ramp % 97).sin() / (1.1 + (ramp * ramp % 89).sin())
    colour = 0.3 + 0.3 * (ramp % 24 > 11) + 0.1 * ramp.sin() + 0.03 * noise
    grey, mask = colour[:, :1], rl.Mask(ramp[0, 0] % 5 > 0)
    blur = rl.Blur(torch.tensor([[0.4, 0.2, 0.1], [0.1, 0.15, 0.05]]))
    images = {
        "colour": colour,
        "grey as RGB": grey.repeat(1, 3, 1, 1),
        "bordered": torch.nn.functional.pad(grey, (0, 20, 0, 0), value=0.5),
    }
    operators = {"mask": mask, "blur": blur, "mask after blur": rl.Compose(blur, mask)}
    operator = (operators | {"other": Halve()}).get(case)
    observed = images.get(case, grey) if operator is None else operator.A(grey)
    with torch.no_grad():
        parts = method(observed, operator, **({"noise": 0.08} if case == "told" else {}))
    return torch.stack([parts.cartoon, parts.texture]).float()


def _models():
    from rlrp_torch.solvers.tiling import Tiled

    from rlrp_torch.unrolled.network import LearnedSolver, Specialists

    def tiny(**options):
        return LearnedSolver(widths=(4, 6), depths=(1, 1), hidden=4, **options)

    everything = ("tau", "mu", "c", "steps")
    return {
        "unrolled-pps": rl.UnrolledPPS(3, learn=everything),
        "unrolled-pdhg": rl.UnrolledPDHG(3, learn=everything, colour="coupled"),
        "unrolled-patches": rl.UnrolledPPS(2, prior="patches", loss="cauchy", shared=True),
        "unrolled-predictor": rl.UnrolledPDHG(2, predictor=torch.nn.Conv2d(1, 3, 1)).double(),
        "implicit-pps": rl.ImplicitPPS(tol=1e-3),
        "implicit-pdhg": rl.ImplicitPDHG(tau=0.5, relative=True, tol=1e-3),
        "specialists": Specialists(
            tiny(windows=(8, 0), both_ways=True), tiny(windows=(8, 4), deblurs=True)
        ),
        "tiled-unrolled": Tiled(rl.UnrolledPPS(2), size=32),
        "tiled-network": Tiled(tiny(windows=(8,)), size=32),
        "cnn": rl.baselines.get("CNN", widths=(4, 6), depths=(1, 1), pretrained=False),
        "tv": rl.baselines.get("TV"),
        "pps": rl.PPS(**WEIGHTS),
    }


def _write():
    torch.manual_seed(0)
    found, models = {}, _models()
    for name, model in models.items():
        for parameter in model.eval().parameters():
            parameter.data += 0.05 * torch.randn_like(parameter)
        rl.save_model(model, FOLDER / f"{name}.safetensors")
        found |= {f"{name}/{case}": outputs(model, case) for case in STORED[name]}
    for name, (build, cases) in GIVEN.items():
        found |= {f"{name}/{case}": outputs(build(), case) for case in cases}
    found["GAT/bordered"] = outputs(rl.baselines.get("GAT"), "bordered")
    pickled = {name: models[name] for name in ("unrolled-pdhg", "specialists", "tiled-unrolled")}
    torch.save(pickled, FOLDER / "modules.pickle")
    safetensors.torch.save_file(found, OUTPUTS)


if __name__ == "__main__":
    _write()
