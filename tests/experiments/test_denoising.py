import pytest

from experiments import denoising


def test_the_input_has_the_stated_noise_and_decompose_gains_on_every_set():
    scores = denoising.main(["--methods", "decompose"])
    assert scores["input"][2] == pytest.approx(20.17, abs=0.4)
    assert all(ours > given for given, ours in zip(*scores.values(), strict=True))
