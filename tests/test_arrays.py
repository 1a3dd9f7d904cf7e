import numpy as np
import pytest
import torch
from examples import noisy
from PIL import Image

import rlrp_torch as rl
from rlrp_torch.interop.transforms import Decompose

HOLE = np.zeros((16, 16), bool)
HOLE[3:8, 5:11] = True


@pytest.mark.parametrize("blur", [[], [rl.Blur(torch.ones(3, 3) / 9)]])
def test_a_masked_array_is_its_own_mask(blur):
    planes = np.stack([noisy(seed=seed).numpy() for seed in range(3)])
    holes = np.stack([HOLE, HOLE.T, HOLE[::-1]])
    array = np.ma.array(np.where(holes, -9999, planes), mask=holes).transpose(1, 2, 0)
    expected = rl.decompose(planes, rl.Compose(*blur, rl.Mask(~holes))).restored
    restored = rl.decompose(array, *blur, channel_axis=-1).restored
    np.testing.assert_allclose(restored.transpose(2, 0, 1), expected, atol=1e-6)


@pytest.mark.parametrize("mode", ["LA", "RGBA"])
@pytest.mark.parametrize(
    "call", [lambda image: rl.decompose(image).restored, Decompose(rl.UnrolledPPS(2))]
)
def test_what_lies_under_alpha_0_has_no_effect(mode, call):
    def cutout(beneath):
        grey = np.where(HOLE, beneath, 255 * noisy().numpy())
        return Image.fromarray(np.dstack([grey, 255 * ~HOLE]).astype(np.uint8)).convert(mode)

    assert np.array_equal(call(cutout(0)), call(cutout(255)))
