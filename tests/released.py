"""The calls whose outputs commit 903df3e fixed for good.

This file, as it stood at commit 4ac03e4, wrote samples/version1. They are never written again.
"""

import math
from pathlib import Path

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
