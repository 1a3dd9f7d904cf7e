import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import rlrp_torch as rl
from rlrp_torch import baselines
from rlrp_torch.baselines.levels import Levels, estimate_deviation
from rlrp_torch.operators import Identity
from rlrp_torch.operators.statistics import contrast

needs_bm3d = pytest.mark.skipif("BM3D" not in baselines.names(), reason="bm3d is not installed")


def steps(side):
    return (0.3 + 0.4 * (torch.arange(side) > side // 2)).expand(1, 1, side, side)


def test_the_median_is_scipys():
    image = torch.rand(140, 9)
    restored = baselines.get("median", size=5)(image).restored
    np.testing.assert_array_equal(restored, ndimage.median_filter(image, 5, mode="nearest"))


@pytest.mark.filterwarnings("ignore:All-NaN")
def test_the_median_takes_only_known_pixels_and_fills_wide_holes():
    image, known = torch.rand(12, 12), torch.rand(12, 12) < 0.7
    known[3:9, 3:9] = False
    restored = baselines.get("median")(image, rl.Mask(known)).restored.numpy()
    expected = ndimage.generic_filter(
        np.where(known, image, np.nan), np.nanmedian, 3, mode="nearest"
    )
    reached = np.isfinite(expected)
    np.testing.assert_allclose(restored[reached], expected[reached], atol=1e-6)
    assert np.nanmin(expected) < restored[~reached].min() < np.nanmax(expected)


def test_the_split_is_scikit_images_total_variation_and_leaves_the_restored_image_alone():
    image = steps(16) + 0.2 * torch.rand(16, 16)
    parts, unsplit = (baselines.get("median", texture=amount)(image) for amount in (1, 0))
    assert torch.equal(parts.restored, unsplit.cartoon)
    weight = 0.15 * contrast(parts.restored).item()
    expected = denoise_tv_chambolle(parts.restored[0, 0].numpy(), weight, eps=0, max_num_iter=500)
    np.testing.assert_allclose(parts.cartoon[0, 0], expected, atol=5e-3)


@pytest.mark.parametrize(("kind", "scale"), [("gaussian", 0.05), ("student-t", 0.02)])
@pytest.mark.parametrize("keep", [1, 0.5])
def test_the_deviation_counts_outliers(kind, scale, keep):
    clean, mask = steps(96), rl.Mask.random((96, 96), keep)
    observed = rl.add_noise(clean, kind, scale, clip=True, seed=1)
    deviation = estimate_deviation(mask.A(observed), Identity() if keep == 1 else mask)
    true = (observed - clean)[..., mask.known].std().item()
    assert deviation.item() == pytest.approx(true, rel=0.15)


def test_the_gain_of_a_blur_is_the_norm_of_its_kernel():
    blur = rl.Blur(torch.ones(4, 4) / 16, boundary="periodic")
    assert Levels.of(steps(96), blur).gain.item() == pytest.approx(0.25, rel=0.1)


@needs_bm3d
def test_robust_bm3d_removes_the_outliers_that_bm3d_keeps():
    clean = steps(48)
    observed = rl.add_noise(clean, "student-t", 0.05, clip=True, seed=0)
    plain, robust = (baselines.get(name)(observed).restored for name in ("BM3D", "robust-BM3D"))
    assert rl.snr(clean, observed) + 1 < rl.snr(clean, plain) < rl.snr(clean, robust) - 3
    with pytest.raises(baselines.UnsupportedOperatorError):
        baselines.get("BM3D")(observed, rl.Mask(observed > 0))


@needs_bm3d
def test_bm3d_takes_tiny_flat_and_colour_images_at_any_scale():
    image = torch.rand(3, 1, 9, dtype=torch.float64)
    restored = baselines.get("BM3D")(torch.stack([2.0**40 * image, 0 * image])).restored
    assert restored.dtype == torch.float64
    assert restored[0].std() / 2.0**40 < image.std()
    assert restored[0].mean() / 2.0**40 == pytest.approx(image.mean().item(), abs=0.05)
    assert restored[1].abs().max() < 1e-3
