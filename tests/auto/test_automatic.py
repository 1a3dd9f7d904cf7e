"""`decompose`."""

import io

import numpy as np
import pytest
import torch
from examples import OPERATORS, noisy, operator_of, scene, seen_through
from PIL import Image

import rlrp_torch as rl
from rlrp_torch.auto.readings import Seen, read
from rlrp_torch.metrics import part_psnr
from rlrp_torch.noise.learned import noise_of
from rlrp_torch.operators import Identity

pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("terms", [{}, {"prior": "patches", "loss": "cauchy"}], ids=str)
def test_restores_through_every_operator(kind, terms):
    clean, operator = scene(40)[0], operator_of(kind, (40, 40))
    seen = seen_through(operator, clean)
    observed = rl.add_noise(seen, "student-t", 0.1, clip=True, seed=1)
    restored = rl.decompose(observed, operator, **terms).restored
    assert rl.snr(clean, restored) > rl.snr(seen, observed) + 4


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("offset", [0, 100])
def test_the_size_of_a_gross_outlier_does_not_matter(kind, offset):
    operator = operator_of(kind, (24, 24))
    observed = seen_through(operator, noisy(24) + offset)
    observed += 0.02 * torch.randn_like(observed)  # Without it, a blur is nearly inverted.
    spikes = torch.rand(observed.shape) < 0.02
    mild, wild = (rl.decompose(observed + size * spikes, operator) for size in (3, 1e6))
    assert rl.psnr(mild.restored, wild.restored, peak=1) > 35


def test_a_clean_image_is_split():
    cartoon, texture = scene(64)
    parts = rl.decompose(cartoon + texture)
    assert part_psnr(cartoon, parts.cartoon) > part_psnr(cartoon, cartoon + texture) + 8


def test_the_texture_control_moves_the_split():
    sizes = [rl.decompose(noisy(32), texture=share).texture.norm() for share in (0.5, 1, 2)]
    assert sizes[0] < sizes[1] < sizes[2]


def test_the_reported_weights_are_the_means_of_the_maps_and_given_ones_are_kept():
    method, seen = rl.Automatic(mu=0.4), noisy()[None, None]
    noise = method.noise_in(seen, Identity())
    maps, _ = method.choose(
        Seen(seen, Identity(), noise, method.contrast_in(seen, Identity(), noise))
    )
    weights = method(seen).weights
    assert weights.mu.item() == pytest.approx(0.4)
    assert weights.tau.item() == pytest.approx(maps.tau.mean().item(), rel=1e-4)
    assert weights.c.item() == pytest.approx(maps.c.mean().item(), rel=1e-4)


def test_coupling_helps_where_the_channels_share_their_edges():
    clean = sum(scene(48)) * torch.tensor([1.0, 0.8, 0.6]).view(3, 1, 1)
    observed = rl.add_noise(clean, "student-t", 0.1, clip=True, seed=0)
    separate, coupled = (
        rl.snr(clean, rl.decompose(observed, colour=colour).restored)
        for colour in ("separate", "coupled")
    )
    assert coupled > separate


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_numpy_keeps_its_layout(axis):
    image = torch.rand(3, 8, 9)
    parts = rl.decompose(np.moveaxis(image.numpy(), 0, axis), channel_axis=axis)
    expected = rl.decompose(image)
    np.testing.assert_array_equal(np.moveaxis(parts.cartoon, axis, 0), expected.cartoon)
    assert all(isinstance(each, np.ndarray) for each in (parts.texture, parts.gap, parts.converged))


def test_reversed_big_endian_and_read_only_arrays_are_taken():
    pixels = (60000 * noisy()).numpy().astype(">u2")[::-1]
    pixels.flags.writeable = False
    expected = rl.decompose(torch.tensor(pixels.astype("float32") / 65535))
    np.testing.assert_allclose(rl.decompose(pixels).restored, expected.restored, atol=1e-5)


@pytest.mark.parametrize(("mode", "plain"), [("L", "L"), ("RGBA", "RGB"), ("P", "RGB"), ("1", "L")])
def test_a_pil_image_gives_numpy(mode, plain):
    picture = Image.fromarray((255 * torch.rand(8, 9, 3)).byte().numpy()).convert(mode)
    pixels = np.asarray(picture.convert(plain))
    expected = rl.decompose(pixels, channel_axis=-1 if plain == "RGB" else None)
    np.testing.assert_array_equal(rl.decompose(picture).cartoon, expected.cartoon)


def test_arrays_can_be_scored_and_written(tmp_path):
    pixels = torch.rand(8, 9, 3).numpy()
    restored = rl.decompose(pixels, channel_axis=-1).restored
    expected = -10 * np.log10(np.mean((pixels - restored) ** 2))
    assert rl.psnr(pixels, restored).item() == pytest.approx(expected, abs=1e-3)
    rl.write_image(tmp_path / "restored.npy", restored)
    np.testing.assert_array_equal(np.load(tmp_path / "restored.npy"), restored)


def test_an_unknown_option_is_named_with_the_way_to_give_a_mask():
    with pytest.raises(TypeError, match=r"no option 'mask'.*rl\.Mask"):
        rl.decompose(noisy(), mask=torch.ones(16, 16))


def test_a_result_shows_its_three_parts_in_a_notebook():
    parts = rl.decompose(noisy())
    shown = np.asarray(Image.open(io.BytesIO(parts._repr_png_())))[..., 0] / 255
    expected = torch.cat([parts.cartoon, parts.texture + 0.5, parts.restored], 1)
    np.testing.assert_allclose(shown, expected.clamp(0, 1), atol=0.003)


def test_it_reaches_the_optimum_that_a_plain_solver_finds_for_its_maps():
    method, seen = rl.Automatic(tol=2e-5, max_iter=2000), noisy(48, 0.1)[None, None]
    noise = method.noise_in(seen, Identity())
    maps, _ = method.choose(
        Seen(seen, Identity(), noise, method.contrast_in(seen, Identity(), noise))
    )
    ours = method(seen)
    plain = rl.PPS(maps.tau, maps.mu, maps.c, svd="full", tol=2e-5, max_iter=2000)(seen)
    assert ours.gap < 1e-2
    assert (ours.restored - plain.restored).std() < 2e-3


@pytest.mark.parametrize("seed", [0, 2])
def test_tukeys_loss_keeps_hold_of_an_image_whose_noise_is_read_too_low(seed):
    known = (torch.arange(16) != 3)[:, None].expand(16, 16)
    parts = rl.decompose(noisy(16, seed=seed) * known, rl.Mask(known), loss="tukey")
    assert parts.converged and rl.psnr(sum(scene(16)), parts.restored) > 20


@pytest.mark.parametrize("blur", [[], [rl.Blur(torch.ones(1, 1))]], ids=["alone", "composed"])
def test_a_mask_from_seed_zero_is_not_taken_for_a_blur(blur):
    known = torch.rand(256, 256, generator=torch.Generator().manual_seed(0)) < 0.6
    observed, operator = (noisy(256) * known)[None, None], rl.Compose(*blur, rl.Mask(known))
    seen = Seen(observed, operator, noise_of(observed, operator), torch.ones(1, 1, 1, 1))
    assert read(seen).sharpness > (0.97 if blur else 1 - 1e-6)
