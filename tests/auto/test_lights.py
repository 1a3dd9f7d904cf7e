"""Bounds, counts, and bright lights under a blur."""

import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.simulation.samples import sample_image

PHOTO = sample_image("camera")[0, 100:164, 200:264]
BLUR = rl.Blur(rl.blur_kernel("gaussian:1.5"))


def error(clean, restored):
    return float((clean - restored).square().mean().sqrt())


def test_a_clipped_lamp_gets_no_rings():
    night = 0.4 * PHOTO
    night[30:35, 20:25] = 8
    seen = rl.add_noise(BLUR.A(night), "gaussian", 0.005, clip=True, seed=0)
    restored, believed = (rl.decompose(seen, BLUR, clipped=x).restored for x in (None, False))
    errors = [error(night.clamp(0, 1), x.clamp(0, 1)) for x in (restored, seen, believed)]
    assert errors[0] < 0.85 * min(errors[1:])
    assert restored.min() >= 0


def test_spots_keep_their_light_and_no_count_is_negative():
    spots = torch.full((64, 64), 100.0)
    spots[16::32, 16::32] += torch.tensor([[2e3, 8e3], [2e4, 3e4]])
    seen = torch.poisson(BLUR.A(spots), torch.Generator().manual_seed(0))
    restored = rl.decompose(seen, BLUR).restored
    fluxes = [
        (x - 100).view(2, 32, 2, 32)[:, 10:23, :, 10:23].sum((1, 3)) for x in (restored, spots)
    ]
    assert (fluxes[0] / fluxes[1]).min() > 0.85 and restored.min() >= 0
    assert rl.decompose(seen, BLUR, bounds=(None, None)).restored.min() < 0


def test_only_the_channels_without_negative_values_are_held():
    seen = BLUR.A(torch.stack([(PHOTO > 0.5).float(), PHOTO - 0.5])).clamp_min(-1)
    held, signed = rl.decompose(torch.stack([seen[0].relu(), seen[1]]), BLUR).restored
    assert held.min() >= 0 and error(PHOTO - 0.5, signed) < error(PHOTO - 0.5, seen[1])


@pytest.mark.parametrize("options", [{}, {"edges": False}, {"scale": 3}, {"loss": "cauchy"}])
def test_given_bounds_hold_exactly_in_the_callers_units(options):
    noisy = 1000 * rl.add_noise(PHOTO.expand(3, -1, -1), "gaussian", 0.05, seed=0) - 7
    restored = rl.decompose(noisy, bounds=(200, 600), **options).restored
    assert 200 <= restored.min() < 201 and 599 < restored.max() <= 600


def test_bounds_hold_for_measurements_too():
    class Spectrum:
        def A(self, x):
            return torch.fft.fft2(x, norm="ortho").flatten(1)

        def A_adjoint(self, y):
            return torch.fft.ifft2(y.view(-1, 1, 32, 32), norm="ortho").real

    seen = Spectrum().A(torch.linspace(0, 1, 32).expand(1, 1, 32, 32))
    restored = rl.decompose(seen, Spectrum(), noise=0.01, bounds=(0.25, None)).restored
    assert restored.min() == pytest.approx(0.25)


@pytest.mark.parametrize(("photons", "dimming"), [(5, 0.08), (200, 0.02)])
def test_the_poisson_loss_restores_counts_as_well_and_dims_them_little(photons, dimming):
    clean = photons * PHOTO
    counts = torch.poisson(clean, torch.Generator().manual_seed(0))
    parts = rl.decompose(counts, loss="poisson")
    assert error(clean, parts.restored) < 1.1 * error(clean, rl.decompose(counts).restored)
    assert 0 < 1 - parts.restored.mean() / counts.mean() < dimming
    assert parts.restored.min() >= 0 and parts.gap < 0.1
