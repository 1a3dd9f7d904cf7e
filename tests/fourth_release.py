"""Version 4 of the model file and the checkpoint.

`python tests/fourth_release.py` wrote samples/version4 from the training config there.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import safetensors.torch
import torch
from second_release import SMALL, WEIGHTS
from third_release import outputs

import rlrp_torch as rl

FOLDER = Path(__file__).resolve().parent / "samples" / "version4"
OUTPUTS = FOLDER / "outputs.safetensors"
CONFIG, CHECKPOINT = FOLDER / "training-config.yaml", FOLDER / "last.ckpt"
STORED = {
    "unrolled-pps": (*SMALL, "heavy", "varying"),
    "trained": ("small", "mask"),
    "implicit-admm": ("blur",),
}
GIVEN = {}


def _write():
    from rlrp_torch.cli import main

    torch.manual_seed(0)
    made = {
        "unrolled-pps": rl.UnrolledPPS(3, sweeps=2, learn=("tau", "mu", "c", "steps")),
        "implicit-admm": rl.ImplicitADMM(**WEIGHTS, tol=2e-3),
    }
    for name, model in made.items():
        for parameter in model.eval().parameters():
            parameter.data += 0.05 * torch.randn_like(parameter)
        rl.save_model(model, FOLDER / f"{name}.safetensors", overwrite=True)
    torch.save({"implicit-admm": made["implicit-admm"]}, FOLDER / "modules.pickle")
    assert main(["train", f"--config={CONFIG}", "-o", "run"]) == 0
    shutil.copy("run/last.ckpt", CHECKPOINT)
    made["trained"] = rl.load_model(
        shutil.copy("run/model.safetensors", FOLDER / "trained.safetensors")
    )
    found = {f"{n}/{case}": outputs(made[n], case) for n in STORED for case in STORED[n]}
    found["checkpoint/mask"] = outputs(rl.load_model(CHECKPOINT), "mask")
    safetensors.torch.save_file(found, OUTPUTS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _write()
