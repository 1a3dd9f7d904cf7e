import math

import pytest
import torch

from rlrp_torch.terms import BlockLowRank, LowRank, PatchLowRank

PRIORS = [
    prior(coupled=coupled, **options)
    for coupled in (False, True)
    for prior, options in (
        (LowRank, {}),
        (BlockLowRank, {"size": 4}),
        (BlockLowRank, {"size": 4, "overlap": False}),
        (PatchLowRank, {"patch": 2, "window": 4}),
    )
]


def shrink(prior, image, threshold):
    return prior.prox(image, torch.as_tensor(threshold).to(image).reshape(1, 1, 1, 1))[0]


@pytest.mark.parametrize("prior", PRIORS, ids=str)
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 7, 13), (1, 1, 9, 2)])
def test_no_threshold_keeps_every_pixel_and_a_huge_one_none(prior, shape):
    image = torch.randn(shape).double()
    torch.testing.assert_close(shrink(prior, image, 0.0), image)
    assert not shrink(prior, image, 1e3).any()


@pytest.mark.parametrize("prior", PRIORS, ids=str)
def test_gradcheck(prior):
    inputs = torch.randn(1, 2, 4, 5).double(), torch.tensor(1.5).double()
    inputs = tuple(each.requires_grad_() for each in inputs)
    assert torch.autograd.gradcheck(lambda x, t: shrink(prior, x, t), inputs, fast_mode=True)


@pytest.mark.parametrize("prior", [prior for prior in PRIORS if prior.convex], ids=str)
def test_a_convex_prox_meets_the_optimality_conditions(prior):
    point = torch.randn(1, 3, 6, 9).double()
    found = shrink(prior, point, 1.5)
    slope = (point - found) / 1.5
    assert prior.dual_norm(slope).item() == pytest.approx(1)
    assert (slope * found).sum().item() == pytest.approx(prior.value(found).item())


def test_patches_denoise_oblique_waves_better_than_one_matrix_and_without_seams():
    rows, columns = torch.meshgrid(*2 * [torch.arange(96.0)], indexing="ij")
    rings = torch.cos(2 * math.pi * torch.hypot(rows + 20, columns + 20) / 5)[None, None]
    noisy = rings + 0.5 * torch.randn_like(rings)
    whole, local = (
        (shrink(prior, noisy, 0.5 * prior.noise_norm(noisy.shape)) - rings)[0, 0]
        for prior in (LowRank(unbiased=True), PatchLowRank())
    )
    assert local.square().mean() < whole.square().mean() / 2
    # A seam would be a jump at one place in each cell of 16 pixels.
    jumps = local.diff()[16:80, 16:80].abs().reshape(-1, 16).mean(0)
    assert (jumps / jumps.roll(1)).log().abs().max() < 0.25
