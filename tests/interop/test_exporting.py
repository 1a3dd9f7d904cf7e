import subprocess
import sys

import pytest
import torch
from examples import noisy, operator_of, scene

import rlrp_torch as rl
from rlrp_torch._support.tensors import has_values
from rlrp_torch.operators import first_guess

WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}

WITH_TORCH_ALONE = """
import sys, torch
sys.modules["rlrp_torch"] = None
image, expected = torch.load("case.pt")
torch.testing.assert_close(torch.export.load("program.pt2").module()(image), expected)
"""


def test_a_saved_program_runs_with_torch_alone(tmp_path):
    network = rl.UnrolledPDHG(1, **WEIGHTS, predictors=torch.nn.Conv2d(3, 3, 1))
    network.requires_grad_(False)
    operator, image = operator_of("blur", (16, 16)), noisy(scale=0.2)
    program = rl.export(network, sum(scene(16)), operator)
    torch.export.save(program, tmp_path / "program.pt2")
    parts = network(image, operator)
    torch.save((image, (parts.cartoon, parts.texture)), tmp_path / "case.pt")
    subprocess.run([sys.executable, "-c", WITH_TORCH_ALONE], cwd=tmp_path, check=True)
    assert network.training
    with pytest.raises(RuntimeError, match="NaN"):
        program.module()(image / 0)


class Lengths(torch.nn.Module):
    """A predictor that calls `hypot`, as the weights that follow the noise do."""

    def forward(self, guess):
        return torch.hypot(guess, 1 - guess).expand(-1, 3, -1, -1) - 1


def test_an_unrolled_solver_runs_in_onnxruntime():
    runtime = pytest.importorskip("onnxruntime")
    network = rl.UnrolledPPS(1, **WEIGHTS, svd="matmul", predictor=Lengths())
    # Wide enough for the eager solver to take the FFT.
    example, image = torch.rand(1, 1, 8, 130), noisy(130)[None, None, :8]
    model = torch.onnx.export(rl.export(network, example), verbose=False).model_proto
    found = runtime.InferenceSession(model.SerializeToString()).run(
        None, {"observed": image.numpy()}
    )
    parts = network(image)
    assert parts.texture.abs().max() > 0.01
    for ours, theirs in zip(found, (parts.cartoon, parts.texture), strict=True):
        torch.testing.assert_close(torch.from_numpy(ours), theirs, atol=1e-4, rtol=0)


class FirstGuess(rl.Method):
    def split(self, observed, operator):
        return rl.Decomposition.of(first_guess(operator, observed), 0 * observed)


def test_holes_are_filled_alike_in_onnxruntime_where_a_side_halves_to_an_odd_one():
    runtime = pytest.importorskip("onnxruntime")
    image, mask = torch.rand(1, 1, 16, 18), rl.Mask(torch.rand(16, 18) < 0.4)
    model = torch.onnx.export(rl.export(FirstGuess(), image, mask), verbose=False).model_proto
    session = runtime.InferenceSession(model.SerializeToString())
    filled, _ = session.run(None, {"observed": image.numpy()})
    torch.testing.assert_close(torch.from_numpy(filled), FirstGuess()(image, mask).cartoon)


class Routed(rl.Method):
    """Leaves a rough image to the texture, but cannot tell one while it is traced."""

    def split(self, observed, operator):
        rough = has_values(observed) and observed.diff(dim=-2).abs().mean() > 0.04
        return rl.Decomposition.of(observed * (not rough), observed * rough)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (rl.PPS(**WEIGHTS, tol=0, max_iter=2), "until it converges"),
        (rl.ImplicitPDHG(**WEIGHTS, tol=0, max_iter=2), "until it converges"),
        (Routed(), "on a test image"),
    ],
)
def test_what_cannot_be_exported_raises(method, message):
    with pytest.raises(ValueError, match=message):
        rl.export(method, torch.linspace(0, 1, 16).expand(16, 16))
