import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import metrics as reference

from rlrp_torch.metrics import part_psnr, psnr, snr, ssim


def test_psnr_and_ssim_match_scikit_image_for_each_image():
    clean = torch.rand(2, 3, 20, 31, dtype=torch.float64)
    estimate = clean + torch.tensor([0.05, 0.3]).view(2, 1, 1, 1) * torch.randn_like(clean)
    for index, pair in enumerate(zip(clean.numpy(), estimate.numpy(), strict=True)):
        similarity = reference.structural_similarity(
            *pair, data_range=1, channel_axis=0, gaussian_weights=True, use_sample_covariance=False
        )
        assert ssim(clean, estimate)[index].item() == pytest.approx(similarity)
        ratio = reference.peak_signal_noise_ratio(*pair, data_range=1)
        assert psnr(clean, estimate)[index].item() == pytest.approx(ratio)


def test_snr_in_closed_form():
    clean = torch.rand(12, 12)
    assert snr(clean, 1.1 * clean).tolist() == pytest.approx([20], abs=1e-4)
    assert snr(clean, clean).isposinf().all()
    assert snr(0 * clean, 0 * clean).isposinf().all()


def test_part_psnr_ignores_a_constant():
    part, stripes = torch.rand(1, 4, 4), 0.1 * torch.tensor([1, -1, 1, -1])
    assert part_psnr(part, part + stripes + 3).item() == pytest.approx(20, abs=1e-3)


def test_unequal_shapes_and_tiny_images_are_refused():
    with pytest.raises(ValueError, match="one shape"):
        snr(torch.rand(1, 4, 4), torch.rand(3, 4, 4))
    with pytest.raises(ValueError, match="11 pixels"):
        ssim(torch.rand(4, 40), torch.rand(4, 40))


def test_scores_and_model_files_load_neither_torchmetrics_nor_lightning():
    code = (
        "import sys, rlrp_torch.metrics, rlrp_torch.files.models;"
        "print([name for name in ('torchmetrics', 'lightning') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def reference_ssim(clean, estimate, **options):
    pair = (np.float64(clean), np.float64(estimate))
    return reference.structural_similarity(
        *pair, gaussian_weights=True, use_sample_covariance=False, **options
    )


@pytest.mark.parametrize("peak", [1, 100])
def test_ssim_bears_an_offset(peak):
    clean = 20000 + 100 * torch.linspace(0, 1, 40).expand(40, 40)
    estimate = clean + 4 * torch.randn(40, 40)
    expected = reference_ssim(clean, estimate, data_range=peak)
    assert ssim(clean, estimate, peak=peak).item() == pytest.approx(expected, abs=1e-6)


def test_scores_take_what_decompose_takes():
    clean = np.random.default_rng(0).integers(200, size=(20, 24, 3), dtype=np.uint8)
    estimate = clean + np.uint8(clean[::-1] // 4)
    similarity = reference_ssim(clean, estimate, data_range=255, channel_axis=-1)
    expected = pytest.approx([reference.peak_signal_noise_ratio(clean, estimate), similarity])
    for *pair, options in [
        (clean, estimate, {}),
        (clean, estimate, {"peak": 255, "channel_axis": -1}),
        (clean[::-1, :, ::-1], estimate[::-1, :, ::-1], {}),
        (Image.fromarray(clean), torch.from_numpy(estimate / 255).permute(2, 0, 1), {}),
        (clean, 1.0 * estimate, {}),
        ((257 * clean.astype(int)).astype(">u2"), estimate, {}),
    ]:
        assert [score(*pair, **options).item() for score in (psnr, ssim)] == expected


@pytest.mark.parametrize("score", [psnr, ssim, part_psnr])
def test_floats_that_reach_255_need_a_peak(score):
    clean, estimate = torch.rand(2, 16, 16)
    stars = torch.where(torch.arange(256).view(16, 16) == 7, 255, 3 * clean)
    for pair in [(255 * clean, 255 * estimate), (255 * clean, estimate), (stars, stars + estimate)]:
        with pytest.raises(ValueError, match="peak=255"):
            score(*pair)
    scaled = score(255 * clean, 255 * estimate, peak=255)
    torch.testing.assert_close(scaled, score(clean, estimate), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="peak must be positive"):
        score(clean, estimate, peak=0)


def test_where_an_error_would_need_a_wait_they_score_nan(monkeypatch):
    clean, estimate = torch.rand(2, 3, 1, 16, 16)
    expected = psnr(clean, estimate)
    torch.testing.assert_close(torch.vmap(psnr)(clean, estimate)[:, 0], expected)
    monkeypatch.setattr("rlrp_torch._support.tensors._CPU_ROUTE", ())
    assert torch.equal(psnr(clean, estimate), expected)
    assert psnr(255 * clean, 255 * estimate).isnan().all()


def test_unclipped_outliers_need_no_peak():
    clean = torch.rand(64, 64)
    noisy = clean + torch.empty(64, 64).cauchy_(sigma=0.05)
    assert noisy.max() > 8
    assert psnr(clean, noisy) == psnr(noisy, clean) == psnr(clean, noisy, peak=1)


def test_missing_pixels_do_not_count():
    clean, estimate = np.random.default_rng(0).random((2, 30, 40))
    missing = np.broadcast_to(np.arange(40) >= 25, (30, 40))
    holed = np.ma.array(np.where(missing, np.nan, clean), mask=missing)
    for score in (snr, psnr, part_psnr):
        torch.testing.assert_close(score(holed, estimate), score(clean[:, :25], estimate[:, :25]))
    assert ssim(holed, np.where(missing, 9, clean)).item() == pytest.approx(1)
    near = np.where(missing, 9, clean + 0.3 * estimate)
    assert ssim(holed, near).item() == pytest.approx(ssim(clean[:, :25], near[:, :25]), abs=0.005)
