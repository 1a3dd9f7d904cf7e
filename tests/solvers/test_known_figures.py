"""The solvers reach known scores on a bundled photograph.

The figures are those of experiments/benchmark/plain.py, a separate implementation, after 4,000
iterations in float64.
"""

import pytest
import torch

import rlrp_torch as rl
from experiments.datasets import noisy
from rlrp_torch.operators import Identity
from rlrp_torch.simulation.samples import sample_image

MASK = rl.Mask(torch.arange(64 * 64).view(64, 64) * 7 % 11 < 7)
BLUR = rl.Blur(torch.ones(4, 4) / 16)


@pytest.mark.parametrize(
    ("solver", "operator", "noise", "weights", "snr", "texture_deviation"),
    [
        (rl.PPS, Identity(), 0.1, (0.05, 0.5, 0.07), 18.035, 0.0559),
        (rl.PDHG, Identity(), 0.1, (0.05, 0.5, 0.07), 18.035, 0.0559),
        (rl.PDHG, MASK, 0.03, (0.015, 0.15, 0.03), 21.945, 0.0293),
        (rl.PDHG, BLUR, 0.01, (0.002, 0.025, 0.02), 23.650, 0.0123),
    ],
)
def test_the_cameraman(solver, operator, noise, weights, snr, texture_deviation):
    clean = sample_image("camera")[None, :, 120:184, 230:294]
    parts = solver(*weights, tol=1e-5)(noisy(operator.A(clean), noise), operator)
    assert rl.snr(clean, parts.restored).item() == pytest.approx(snr, abs=0.02)
    assert parts.texture.std().item() == pytest.approx(texture_deviation, abs=3e-4)
