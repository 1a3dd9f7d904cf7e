import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rlrp_torch.simulation.scenes import synthetic_scene


def draw(seed, size=48, **options):
    return synthetic_scene(size, generator=torch.Generator().manual_seed(seed), **options)


@pytest.mark.parametrize("shaded", [False, True])
@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(1, 40), st.integers(1, 4))
def test_parts_add_up_to_an_image_in_range(shaded, seed, height, width, channels):
    photographs = [torch.rand(3, 9, 20), torch.linspace(0, 1, 20).expand(1, 9, 20)]
    scene = draw(seed, (height, width), channels=channels, photographs=photographs, shaded=shaded)
    assert scene.image.shape == (channels, height, width)
    assert 0 <= scene.image.min() <= scene.image.max() <= 1
    torch.testing.assert_close(scene.cartoon + scene.texture, scene.image)


def test_the_generator_alone_decides():
    state = torch.get_rng_state()
    assert torch.equal(draw(1).image, draw(1).image)
    assert not torch.equal(draw(1).image, draw(2).image)
    assert torch.equal(torch.get_rng_state(), state)


def test_cartoons_have_sparse_gradients_and_textures_do_not():
    def typical_over_rms(part):
        steps = part.diff(dim=-1).abs() + 1e-6
        return steps.median() / steps.square().mean().sqrt()

    scenes = [draw(seed, textured=True) for seed in range(20)]
    assert torch.stack([typical_over_rms(scene.cartoon) for scene in scenes]).median() < 0.1
    assert torch.stack([typical_over_rms(scene.texture) for scene in scenes]).median() > 0.25


def test_shading_leaves_little_of_a_cartoon_flat():
    def typical_step(shaded):
        cartoons = torch.stack([draw(seed, shaded=shaded).cartoon for seed in range(20)])
        return cartoons.diff(dim=-1).abs().median()

    assert typical_step(False) < 3e-4 < 1e-3 < typical_step(True) < 1e-2


def test_texture_can_be_left_out():
    assert draw(0, textured=False).texture.abs().max() < 1e-6


def test_an_empty_size_is_refused():
    with pytest.raises(ValueError, match="size"):
        draw(0, (0, 4))
