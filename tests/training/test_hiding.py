import pytest
import torch
from torch.nn.functional import avg_pool2d

import rlrp_torch as rl
from rlrp_torch.training.hiding import hidden_errors, hide, repainted


def hidden(noisy):
    return hide(noisy, torch.Generator().manual_seed(0))


def smoothing(share):
    """Mixes each pixel with the mean of its 5 × 5 window."""

    def method(observed, operator=None):
        mean = avg_pool2d(observed, 5, 1, 2, count_include_pad=False)
        return rl.Decomposition.of(observed.lerp(mean, share), 0 * observed)

    return method


def loss(method, noisy):
    batch = hidden(noisy)
    return hidden_errors(batch, method(repainted(batch, method)).restored).square().mean().item()


def test_nothing_of_a_hidden_pixel_reaches_the_method():
    noisy = torch.rand(8, 3, 24, 24)
    batch = hidden(noisy)
    assert batch.hidden.float().mean().item() == pytest.approx(0.12, abs=0.015)
    changed = hidden(noisy + 5 * batch.hidden)
    seen = repainted(batch, smoothing(0.5))
    assert torch.equal(seen, repainted(changed, smoothing(0.5)))
    assert torch.equal(seen * ~batch.hidden, noisy * ~batch.hidden)


def test_repainting_approaches_the_masked_solution():
    """That is the mean of the window's other 24 pixels, which the paint must not bias."""
    batch = hidden(torch.rand(1, 1, 40, 40))
    seen = repainted(batch, smoothing(1.0))
    others = (25 * avg_pool2d(seen, 5, 1, 2) - seen) / 24
    inside = (..., slice(2, -2), slice(2, -2))
    assert ((seen - others) * batch.hidden)[inside].abs().max() < 0.01


def test_copying_the_noise_scores_worse_than_removing_it():
    noisy = rl.add_noise(torch.full((4, 1, 48, 48), 0.5), "student-t", 0.03, shape=5, seed=0)
    assert loss(smoothing(1.0), noisy) < 0.9 * loss(smoothing(0.0), noisy)


def test_the_loss_is_free_of_units_and_finite_on_a_flat_image():
    noisy, method = torch.rand(2, 1, 24, 24), smoothing(0.7)
    assert loss(method, 4000 * noisy - 100) == pytest.approx(loss(method, noisy), rel=1e-4)
    assert loss(method, torch.ones(1, 1, 12, 12)) == 0


def test_an_outlier_pulls_no_harder_for_being_larger():
    batch = hidden(torch.rand(1, 1, 24, 24))

    def pull(error):
        restored = (batch.noisy + error).requires_grad_()
        hidden_errors(batch, restored).square().mean().backward()
        return restored.grad.sum().item()

    assert pull(100) == pytest.approx(pull(10), rel=0.01)
