"""PWH, LWC and GAT have no optimum to compare with, so each is held to its model's properties."""

import math
from itertools import pairwise

import pytest
import torch
from scipy.integrate import quad

import rlrp_torch as rl
from experiments.gat_pairs import Pairs
from rlrp_torch import baselines
from rlrp_torch.baselines.gat import WEIGHTS
from rlrp_torch.operators import gradient


def bar_and_stripes(period=4):
    columns = torch.arange(64.0).expand(16, 64)
    return 0.3 + 0.4 * ((columns - 31.5).abs() < 16), 0.3 * torch.cos(
        2 * math.pi * columns / period
    )


class TestPWH:
    def test_scale_decides_and_not_contrast(self):
        """Stripes of contrast 0.6 go to the texture, and an edge of 0.4 stays sharp."""
        bar, stripes = bar_and_stripes()
        cartoon = baselines.get("PWH", **baselines.about("PWH").published["denoise"])(
            bar + stripes
        ).cartoon
        assert (cartoon - bar).abs().max() < 0.05
        edges = cartoon.diff(dim=1).abs() > 0.02
        assert torch.equal(edges, bar.diff(dim=1) != 0)

    def test_wide_stripes_stay_in_the_cartoon(self):
        wide = 0.5 + bar_and_stripes(period=32.1)[1].sign() / 4
        assert baselines.get("PWH")(wide).texture.abs().max() < 0.01


class TestLWC:
    @pytest.mark.parametrize("operator", [rl.Compose(), rl.Blur(torch.ones(2, 2) / 4)])
    def test_every_iteration_lowers_the_energy_that_its_weights_majorise(self, operator):
        observed = torch.rand(1, 1, 6, 6, dtype=torch.float64)

        def energy(iterations):
            options = {"lam": 0.03, "mu": 0.2, "data_range": 1, "tol": 0, "max_iter": iterations}
            parts = baselines.get("LWC", **options)(observed, operator)
            slopes = gradient(parts.cartoon, "reflect").abs().flatten().tolist()
            edges = sum(quad(lambda t: t / (t**1.2 + 1e-4), 0, slope)[0] for slope in slopes)
            misfit = (operator.A(parts.restored) - observed).square().sum() / 2
            return misfit + 0.03 * edges + 0.2 * torch.linalg.svdvals(parts.texture).sum()

        assert all(later < earlier for earlier, later in pairwise(map(energy, range(1, 7))))

    def test_noisy_stripes_give_a_texture_of_low_rank(self):
        bar, stripes = bar_and_stripes()
        texture = baselines.get("LWC")(bar + stripes / 3 + 0.03 * torch.randn(16, 64)).texture
        assert 1 <= torch.linalg.matrix_rank(texture, rtol=0.1) <= 2
        assert torch.cosine_similarity(texture.flatten(), stripes.flatten(), dim=0) > 0.9


class TestGAT:
    def test_the_step_is_the_gradient_of_the_prior(self):
        prior = baselines.get("GAT").prior.double()
        pair, direction = torch.randn(2, 1, 2, 16, 16, dtype=torch.float64)
        ahead, behind = (prior(pair + h * direction).square().sum() / 2 for h in (1e-7, -1e-7))
        slope = (prior.gradient(pair) * direction).sum()
        assert slope.item() == pytest.approx((ahead - behind).item() / 2e-7, rel=1e-5)

    def test_a_step_on_the_shipped_prior_denoises_pairs_that_it_has_not_seen(self):
        clean = Pairs(4, 48, torch.Generator().manual_seed(99)).draw()
        noisy = clean + 0.08 * torch.randn_like(clean)
        denoised = noisy - baselines.get("GAT").prior.gradient(noisy)
        assert (denoised - clean).std() < 0.08 / 2
        assert WEIGHTS.stat().st_size < 3e6

    def test_without_noise_the_parts_are_projected_on_the_known_pixels(self):
        image, mask = torch.rand(20, 20), rl.Mask(torch.rand(20, 20) < 0.7)
        restored = baselines.get("GAT", noise=0)(image, mask).restored
        torch.testing.assert_close(mask.A(restored), mask.A(image), atol=1e-5, rtol=0)

    def test_tiles_are_put_back_where_they_came_from(self):
        method, pairs = baselines.get("GAT"), torch.rand(3, 2, 70, 115)
        method.prior.gradient = torch.sin
        torch.testing.assert_close(method._prior_gradient(pairs), pairs.sin())

    @pytest.mark.parametrize("image", [torch.zeros(8, 8), torch.eye(8)])
    def test_gradients_reach_the_image_and_every_weight(self, image):
        method, image = baselines.get("GAT", steps=2).requires_grad_(), image.clone()
        method(image.requires_grad_()).cartoon.square().sum().backward()
        assert all(leaf.grad.isfinite().all() for leaf in (image, *method.parameters()))
