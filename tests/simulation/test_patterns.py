import torch
from examples import dice, share_of_peaks

from rlrp_torch.simulation.figures import photographed
from rlrp_torch.simulation.patterns import under_pattern
from rlrp_torch.simulation.random_noise import random_noise


def test_a_pattern_keeps_the_tones_and_has_a_sparse_spectrum():
    shares = []
    for seed in range(24):
        scene = under_pattern(torch.full((1, 64, 64), 0.3 + seed / 60), dice(seed))
        assert scene.cartoon.std() < 1e-6 and scene.texture.mean().abs() < 0.015
        shares.append(share_of_peaks(scene.texture))
    # Most are all but exact, and a few are worn.
    assert torch.stack(shares).median() > 0.98 and 0.75 < min(shares) < 0.9


def test_some_patterns_cover_only_one_tint():
    picture = torch.linspace(0, 1, 48).round().expand(1, 48, 48) / 5 + 0.4
    textures = torch.cat([under_pattern(picture, dice(seed)).texture for seed in range(60)])
    halves = torch.stack([half.std((1, 2)) for half in (textures[..., :16], textures[..., 32:])])
    assert 0 < (halves.amin(0) < halves.amax(0) / 100).sum() < 15


def test_the_calmer_photograph_becomes_the_cartoon():
    disc = (
        torch.hypot(*torch.meshgrid(*2 * [torch.arange(-24.0, 24)], indexing="ij")) < 14
    ).float()
    pictures = iter(
        [torch.rand(1, 48, 48), disc[None], torch.rand(1, 48, 48), torch.rand(1, 48, 48)]
    )
    view = photographed(48, dice(0), lambda: next(pictures))
    assert ((view[:3] < 0.02) | (view[:3] > 0.98)).float().mean() > 0.8


def test_the_blocks_of_a_random_jpeg_lie_anywhere():
    seams = set()
    for seed in range(150):
        drawn = random_noise(torch.full((1, 64, 64), 0.5), dice(seed), 0.02)
        if drawn.compression is not None:
            steps = drawn.image.diff().abs()[..., :56].mean(1).view(7, 8).mean(0)
            seams |= {int(steps.argmax())} if steps.max() > 1.3 * steps.median() else set()
    assert len(seams) > 3
