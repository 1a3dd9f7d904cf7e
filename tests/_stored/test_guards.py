from dataclasses import replace

import pytest
import torch

from rlrp_torch._stored.network.guards import guarded, in_range, without_unseen_grain
from rlrp_torch.noise.estimate import Noise

RAMP = torch.linspace(0, 1, 64).expand(1, 1, 64, 64)
PERFECT = torch.stack([RAMP, 0 * RAMP])


def light_noise(level, grain=1.0):
    one = torch.ones(1, 1, 1, 1)
    white = Noise.white(level * one)
    return replace(white, tails=0 * one, grain=grain * one)


def test_a_thin_line_is_given_back_but_spikes_that_the_estimate_missed_are_not():
    line = torch.zeros_like(RAMP)
    line[..., 30, :] = 1
    spikes = (torch.rand_like(RAMP) < 0.03) * torch.randn_like(RAMP).sign()
    for removed, share in ((line, 0.95), (spikes, 0)):
        _, texture = guarded(PERFECT, RAMP + removed, torch.ones_like(RAMP), light_noise(0.01))
        assert texture.norm() / removed.norm() == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize(("level", "shrinks"), [(0.01, True), (0.1, False)])
def test_what_is_left_of_wide_grain_shrinks_if_it_is_faint(level, shrinks):
    left = level / 2 * torch.randn_like(RAMP)
    parts = without_unseen_grain(torch.stack([RAMP, left]), RAMP.amax(), light_noise(level, 2.3))
    assert (parts[1].norm() < left.norm() / 2) == shrinks


def test_the_cartoon_keeps_to_the_range_of_the_restored_image():
    below = -0.2 * (RAMP < 0.1)
    cartoon, texture = in_range(torch.stack([RAMP + below, -below]))
    assert cartoon.min() == 0
    torch.testing.assert_close(cartoon + texture, RAMP)


def test_the_ripples_of_a_method_are_no_spikes_on_an_image_without_noise():
    removed = 1e-3 * torch.randn_like(RAMP)
    removed[..., 30, :] = 1
    _, texture = guarded(PERFECT, RAMP + removed, torch.ones_like(RAMP), light_noise(1e-6))
    assert texture[..., 30, :].min() > 0.95
