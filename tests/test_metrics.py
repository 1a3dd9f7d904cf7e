import subprocess
import sys

import pytest
import torch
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
