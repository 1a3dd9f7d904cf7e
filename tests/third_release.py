"""The calls whose outputs commit 4ac03e4 fixed for good, on the second release's images.

With that commit installed, `python tests/third_release.py` writes samples/version3 from the
training config there. It is never run again. `sweeps=1` is how today's solvers are asked for the
iterates of that time.
"""

import contextlib
import shutil
import tempfile
from functools import partial
from pathlib import Path

import safetensors.torch
import second_release
import torch
from second_release import BRIEF, OPERATED, SMALL, WEIGHTS
from torch import nn

import rlrp_torch as rl

FOLDER = Path(__file__).resolve().parent / "samples" / "version3"
OUTPUTS = FOLDER / "outputs.safetensors"
CONFIG, CHECKPOINT = FOLDER / "training-config.yaml", FOLDER / "last.ckpt"
NOISES = ("clean", "faint", "heavy", "impulses", "clipped", "photons", "varying", "fine grain")
NOISES += ("shared grain", "other units", "grey as RGB", "bordered", "mixed batch")

STORED = {
    "unrolled-pps": (*SMALL, *NOISES, "told"),
    "unrolled-pdhg": (*SMALL, *OPERATED, "varying"),
    "unrolled-admm": ("small", "mask", "blur", "mask after blur", "holes"),
    "unrolled-patches": SMALL,
    "unrolled-denoisers": ("small", "mask"),
    "implicit-pps": (*SMALL, "heavy"),
    "implicit-pdhg": ("mask", "blur", "holes"),
    "fine-tuned": (*SMALL, *NOISES, *OPERATED, "holes", "told", "finer", "coarsest"),
    "trained": ("small", "mask"),
    "tiled-unrolled": ("varying",),
    "cnn": (*SMALL, "mask", "blur", "bordered"),
    "pps-layer": (*SMALL, "heavy"),
    "admm-layer": ("mask", "blur"),
}
#: Those that are also stored as a pickle, and as a `state_dict`.
PICKLED = [name for name in STORED if name != "trained"]

GIVEN = {
    "PPS": (lambda: rl.PPS(**WEIGHTS, **BRIEF, sweeps=1), ("heavy",)),
    "PPS, paper": (
        lambda: rl.PPS(**WEIGHTS, beta=2, start="paper", boundary="periodic", **BRIEF),
        ("heavy",),
    ),
    "PDHG, paper": (lambda: rl.PDHG(**WEIGHTS, sigma=0.3, eta=0.3, **BRIEF), ("holes",)),
    "ADMM, steps": (lambda: rl.ADMM(**WEIGHTS, penalties=(1, 2, 3), **BRIEF), ("holes",)),
}


def outputs(method, case):
    if isinstance(method, rl.PPSLayer | rl.ADMMLayer):
        method = partial(_thrice, method)
    return second_release.outputs(method, case)


def _thrice(layer, observed, operator):
    return layer(layer(layer(layer.start(observed, operator))))


def models():
    """Untrained, as a program of that release builds them before it loads a `state_dict`."""
    from rlrp_torch.unrolled.network import SolverPair, UnrolledHQS

    def solver(*windows, **options):
        return UnrolledHQS(windows=windows, widths=(3, 4), depths=(1, 1), **options)

    def denoiser():
        return rl.terms.Denoiser(nn.Conv2d(1, 1, 3, padding=1))

    everything = ("tau", "mu", "c", "steps")
    maps = [rl.MapPredictor(1, widths=[3], depths=[1]) for _ in range(3)]
    return {
        "unrolled-pps": rl.UnrolledPPS(3, learn=everything),
        "unrolled-pdhg": rl.UnrolledPDHG(3, tau=0.6, relative=True, shared=True, colour="coupled"),
        "unrolled-admm": rl.UnrolledADMM(
            3, **WEIGHTS, mu_size=32, learn=everything, predictors=maps
        ),
        "unrolled-patches": rl.UnrolledPPS(4, prior="patches", loss="cauchy", learn="mu"),
        "unrolled-denoisers": rl.UnrolledPDHG(
            2, prior=denoiser(), cartoon_prior=denoiser(), predictor=nn.Conv2d(1, 3, 1)
        ).double(),
        "implicit-pps": rl.ImplicitPPS(tol=2e-3),
        "implicit-pdhg": rl.ImplicitPDHG(tau=0.5, mu=0.2, c=1.5, relative=True, tol=2e-3),
        "fine-tuned": SolverPair(solver(8, 16, influence=3, sees_clipping=True), solver(8)),
        "tiled-unrolled": rl.Tiled(rl.UnrolledPPS(2), size=64),
        "cnn": rl.baselines.get("CNN", widths=(3, 4), depths=(1, 1), pretrained=False),
        "pps-layer": rl.PPSLayer(**WEIGHTS, learn=everything, mu_size=32),
        "admm-layer": rl.ADMMLayer(**WEIGHTS, learn=everything),
    }


def _write(runs):
    from rlrp_torch.cli import main

    torch.manual_seed(0)
    made = models()
    for model in made.values():
        for parameter in model.eval().parameters():
            parameter.data += 0.05 * torch.randn_like(parameter)
    rl.save_model(made["fine-tuned"], runs / "start.safetensors")
    tuning = [f"--start_from={runs / 'start.safetensors'}", "--trainer.max_steps=2"]
    tuning += ["--data.crop=32", "--data.batch_size=2", "--data.validation_batches=1"]
    assert main(["train", *tuning, "-o", str(runs / "fine-tuned")]) == 0
    assert main(["train", f"--config={CONFIG}", "-o", str(runs / "trained")]) == 0
    shutil.copy(runs / "trained" / "last.ckpt", CHECKPOINT)
    found = {}
    for name, cases in STORED.items():
        file = FOLDER / f"{name}.safetensors"
        if (runs / name).exists():
            made[name] = rl.load_model(shutil.copy(runs / name / "model.safetensors", file))
        else:
            rl.save_model(made[name], file, overwrite=True)
        found |= {f"{name}/{case}": outputs(made[name], case) for case in cases}
    for name, (build, cases) in GIVEN.items():
        found |= {f"{name}/{case}": outputs(build(), case) for case in cases}
    found["checkpoint/mask"] = outputs(rl.load_model(CHECKPOINT), "mask")
    torch.save({name: made[name] for name in PICKLED}, FOLDER / "modules.pickle")
    torch.save({name: made[name].state_dict() for name in PICKLED}, FOLDER / "modules.state")
    safetensors.torch.save_file(found, OUTPUTS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _write(Path("runs"))
