import warnings

import pytest
import torch
from scipy import ndimage

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.core.borders import warn_of_dark_border
from rlrp_torch.simulation.samples import SAMPLES, sample_image


def blurred(name, kernel, mode):
    image = sample_image(name).mean(0)[100:196, 100:228]
    image = torch.from_numpy(ndimage.convolve(image, kernel, mode=mode))
    return (image + 0.02 * torch.randn_like(image))[None, None]


@pytest.mark.parametrize("blur", ["mean:4", "gaussian:2", "motion:11:0", "0 0 0; 0 1 1; 0 1 2"])
@pytest.mark.parametrize("keep", [1, 0.5])
def test_zeros_beyond_the_frame_are_told_from_a_mirror(blur, keep):
    kernel, mask = rl.blur_kernel(blur), rl.Mask(torch.rand(96, 128) < keep)
    for name in SAMPLES:
        dark, mirrored = (mask.A(blurred(name, kernel, mode)) for mode in ("constant", "reflect"))
        with pytest.warns(UserWarning, match='boundary="free"'):
            warn_of_dark_border(dark, rl.Compose(rl.Blur(kernel), mask))
        with warnings.catch_warnings(action="error"):
            warn_of_dark_border(mirrored, rl.Compose(rl.Blur(kernel), mask))
            warn_of_dark_border(dark, rl.Compose(rl.Blur(kernel, boundary="free"), mask))


def test_a_call_and_the_command_warn_once(tmp_path, capsys):
    kernel = rl.blur_kernel("mean:5")
    dark = blurred("camera", kernel, "constant")
    with pytest.warns(UserWarning, match='boundary="free"'):
        rl.decompose(dark, rl.Blur(kernel), max_iter=1, tol=0)
    rl.write_image(tmp_path / "a.tif", dark)
    flags = ["--blur", "mean:5", "--max-iter", "1", "--tol", "0"]
    assert main(["decompose", str(tmp_path), "-o", str(tmp_path / "out"), *flags]) == 0
    assert capsys.readouterr().err.count("--boundary free") == 1
