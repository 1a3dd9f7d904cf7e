import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.noise.sheets import Sheet


def balls(depth=16, side=32, seed=0):
    generator, sides = torch.Generator().manual_seed(seed), (depth, side, side)
    places = torch.stack(torch.meshgrid(*map(torch.arange, sides), indexing="ij"), -1)
    volume = torch.full(sides, 0.2)
    for *centre, shade in torch.rand(6, 4, generator=generator):
        inside = (places - torch.tensor(centre) * torch.tensor(sides)).norm(dim=-1) < 7
        volume[inside] = 0.4 + 0.5 * shade
    return volume[None, None]


def psnr(clean, restored):
    return float(-10 * (clean - restored).square().mean().log10())


CLEAN = balls()
NOISY = rl.add_noise(CLEAN, "student-t", 0.1, seed=0)
METHODS = pytest.mark.parametrize("make", [rl.Automatic, rl.pretrained], ids=["solver", "network"])


def test_a_sheet_folds_back_and_has_no_seams():
    ramp = torch.arange(5.0)[:, None].expand(2, 1, 3, 5, 4)
    sheet = Sheet(ramp)
    assert sheet.unfolded(ramp).diff(dim=2).abs().max() == 1
    assert torch.equal(sheet.folded(sheet.unfolded(ramp.cumsum(2))), ramp.cumsum(2))


@METHODS
def test_a_volume_is_restored_better_than_its_slices(make):
    method = make()
    whole, slices = method(NOISY), method(NOISY[0].transpose(0, 1))
    assert psnr(CLEAN, whole.restored) > psnr(CLEAN[0, 0], slices.restored[:, 0]) + 0.7
    assert whole.noise.item() == pytest.approx(0.12, rel=0.2)


@METHODS
def test_hidden_slices_and_voxels_are_filled(make):
    known = torch.rand(CLEAN.shape, generator=torch.Generator().manual_seed(0)) < 0.7
    known[:, :, 7] = False
    restored = make()(CLEAN * known, rl.Mask(known)).restored
    hidden, before = CLEAN[:, :, 7], CLEAN[:, :, 6]
    assert psnr(hidden, restored[:, :, 7]) > psnr(hidden, before) and psnr(CLEAN, restored) > 26


@METHODS
def test_a_stated_level_of_zero_keeps_the_volume(make):
    volume = rl.add_noise(CLEAN[..., :12, :16, :16], "gaussian", 0.05, seed=0)
    assert psnr(volume, make()(volume, noise=0).restored) > 45


def test_a_blur_across_the_slices_is_undone_with_a_gap_and_refused_by_the_network():
    blur = rl.Blur(torch.ones(3, 3, 3) / 27)
    seen = rl.add_noise(blur.A(CLEAN), "gaussian", 0.01, seed=0)
    parts = rl.decompose(seen, blur)
    assert psnr(CLEAN, parts.restored) > psnr(CLEAN, seen) + 3
    assert parts.gap < 0.1
    with pytest.raises(ValueError, match="within the slices"):
        rl.pretrained()(seen, blur)


def test_the_network_undoes_a_blur_within_the_slices():
    blur, clean = rl.Blur(rl.blur_kernel("mean:3")), CLEAN[:, :, 6:9]
    seen = rl.add_noise(blur.A(clean), "gaussian", 0.005, seed=0)
    assert psnr(clean, rl.pretrained()(seen, blur).restored) > psnr(clean, seen) + 3


def test_slices_that_lie_far_apart_are_kept_apart():
    unrelated = torch.cat([balls(1, seed=seed) for seed in range(6)], 2)
    seen = rl.add_noise(unrelated, "gaussian", 0.1, seed=0)
    near, far = (rl.decompose(seen, spacing=(step, 1, 1)).restored for step in (1, 20))
    assert psnr(unrelated, far) > psnr(unrelated, near) + 1


def test_volumes_of_a_batch_keep_their_own_units_and_channels():
    volume = NOISY[..., :8, :16, :16].double()
    batch = torch.cat([volume, 1000 * volume - 5]).expand(-1, 2, -1, -1, -1)
    first, second = rl.decompose(batch).restored
    torch.testing.assert_close(first, (second + 5) / 1000, atol=1e-4, rtol=0)


@METHODS
def test_tiles_of_a_volume_score_as_the_whole_does(make):
    clean = balls(40, 36)[..., :20, :]
    noisy, method = rl.add_noise(clean, "gaussian", 0.1, seed=0), make()
    whole, tiled = method(noisy), rl.Tiled(method, size=32, overlap=8)(noisy)
    assert not torch.equal(whole.restored, tiled.restored)
    assert psnr(clean, tiled.restored) > psnr(clean, whole.restored) - 0.5
