import warnings

import pytest
import torch
from scipy import ndimage

import rlrp_torch as rl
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
