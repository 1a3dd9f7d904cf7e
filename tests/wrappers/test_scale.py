import math

import pytest
import torch
from examples import drawing_on_grass, noisy
from torch.nn.functional import interpolate

import rlrp_torch as rl
from rlrp_torch.metrics import part_psnr
from rlrp_torch.simulation.samples import sample_image


@pytest.fixture(scope="module", params=["decompose", "pretrained"])
def method(request):
    return rl.Automatic() if request.param == "decompose" else rl.pretrained()


def test_a_finer_scan_splits_nearly_as_well_as_the_papers_model_splits_the_first(method):
    image, cartoon = (part[:1] for part in drawing_on_grass())
    scan, truth = interpolate(torch.stack([image, cartoon]), scale_factor=3, mode="bicubic")
    untold, told = (part_psnr(truth, method(scan, scale=scale).cartoon) for scale in (1, 3))
    assert told > untold + 1
    assert told > part_psnr(cartoon, rl.decompose(image, edges=False).cartoon) - 1


def test_more_goes_to_the_texture_as_the_scale_grows(method):
    # With detail of one size only, nothing is left for the larger scales to take.
    image = sample_image("camera")[:, 64:256, 160:352]
    sizes = [method(image, scale=scale).texture.std() for scale in (0.3, 1, 1.7, 4)]
    assert sizes == sorted(set(sizes))


def test_an_outline_stays_one_pixel_wide(method):
    rows, columns = torch.arange(128.0)[:, None], torch.arange(128.0)
    disc = torch.hypot(rows - 63.3, columns - 62.1) < 41
    cartoon = method(0.25 + 0.5 * disc + 0.03 * torch.sin(columns / 2), scale=4).cartoon
    assert cartoon.diff()[disc.diff()].abs().median() > 0.4


@pytest.mark.parametrize("blur", [None, rl.Blur(torch.ones(3, 3) / 9, boundary="free")])
def test_noise_is_still_removed_at_full_size(method, blur):
    clean = drawing_on_grass()[0][:1, :48, :48]
    seen = rl.add_noise(clean, "student-t", 0.1, clip=True, seed=0)
    usual, coarse = (rl.psnr(clean, method(seen, blur, scale=s).restored) for s in (1, 3))
    assert coarse > usual - 0.5


@pytest.mark.parametrize("scale", [1e-6, 0.999, 1.001, 1e6])
def test_any_positive_number_will_do(method, scale):
    parts = method(noisy(17)[:, :13], scale=scale)
    torch.testing.assert_close(parts.cartoon + parts.texture, parts.restored)


@pytest.mark.parametrize("scale", [0, -1, math.nan, math.inf, "3"])
def test_anything_else_is_refused(method, scale):
    with pytest.raises(ValueError, match="scale must be a positive"):
        method(noisy(), scale=scale)


@pytest.mark.parametrize("model", [None, "pretrained"])
def test_a_folder_run_passes_it_on_in_tiles(model, tmp_path):
    rl.write_image(tmp_path / "in.npy", drawing_on_grass()[0][:1, :48])
    sizes = []
    for scale in (0.4, 2):
        rl.decompose_files(
            tmp_path / "in.npy", tmp_path / f"{scale}", model=model, scale=scale, tile=64
        )
        sizes.append(rl.read_image(tmp_path / f"{scale}/in.texture.npy").std())
    assert sizes[0] < sizes[1]
