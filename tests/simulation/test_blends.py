import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from rlrp_torch.simulation.blends import blended_scene, detail
from rlrp_torch.simulation.crafts import clothed, tessellated
from rlrp_torch.simulation.dice import Dice


def draw(seed, side, channels, drawing, material):
    dice = Dice(torch.Generator().manual_seed(seed))
    return blended_scene(side, channels, dice, lambda: drawing, lambda: material)


@given(st.integers(0, 10**6), st.integers(11, 30), st.sampled_from([1, 3]), st.integers(2, 50))
def test_parts_of_any_size_make_a_scene_in_range(seed, side, channels, size):
    opacity = torch.rand(1, size, 9).round()
    drawing = torch.cat([torch.rand(3, size, 9) * opacity, opacity])
    scene = draw(seed, side, channels, drawing, torch.rand(1 + seed % 2 * 2, 7, size))
    assert scene.image.shape == scene.cartoon.shape == (channels, side, side)
    assert 0 <= scene.image.min() <= scene.image.max() <= 1
    torch.testing.assert_close(scene.cartoon + scene.texture, scene.image)


def test_the_material_changes_the_texture_and_never_the_cartoon():
    drawing, materials = torch.ones(4, 40, 40), torch.rand(2, 3, 30, 30)
    pairs = [[draw(seed, 24, 3, drawing, each) for each in materials] for seed in range(10)]
    assert all(torch.equal(one.cartoon, other.cartoon) for one, other in pairs)
    assert sum(not torch.equal(one.texture, other.texture) for one, other in pairs) > 5


def test_detail_is_what_a_gaussian_blur_removes():
    picture = torch.rand(40, 40)
    expected = picture.numpy() - ndimage.gaussian_filter(picture.numpy(), 2)
    assert detail(picture, 2)[10:30, 10:30].numpy() == pytest.approx(
        expected[10:30, 10:30], abs=1e-4
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_mosaic_keeps_the_regions_of_its_drawing_and_its_texture_has_no_mean(seed):
    halves = torch.tensor([0.2, 0.8]).repeat_interleave(40).expand(3, 80, 80)
    image, cartoon = tessellated(halves, Dice(torch.Generator().manual_seed(seed)))
    left, right = cartoon[..., :28], cartoon[..., 52:]
    assert left.std() + right.std() < 1e-5 < right.mean() - left.mean()
    assert (image - cartoon).mean().abs() < (image - cartoon).std() / 4


@pytest.mark.parametrize("seed", range(6))
def test_cloth_leaves_the_picture_between_its_pieces_alone(seed):
    picture = 0.3 + 0.4 * torch.rand(3, 160, 160)
    image, cartoon = clothed(picture, Dice(torch.Generator().manual_seed(seed)))
    bare = (cartoon == picture).all(0)
    assert 0 < bare.float().mean() < 1
    assert (image - picture)[:, bare].abs().max() < 1e-4
    assert (image - cartoon)[:, ~bare].std() > 0.01
