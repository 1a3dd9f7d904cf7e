import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.baselines.cnn import CNN
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.samples import sample_image


@pytest.mark.parametrize("recipe", ["student-t:0.1", "cauchy:0.1,clip=no", "ged:0.1,keep=0.5"])
def test_the_shipped_weights_beat_the_median(recipe):
    clean = sample_image("astronaut")[:, 80:144, 180:244]
    observed, operator = Degradation.parse(recipe)(clean, 0)
    learned, median = (
        rl.snr(clean, rl.baselines.get(name)(observed, operator).restored)
        for name in ("CNN", "median")
    )
    assert learned > median + 2


@pytest.mark.parametrize("shape", [(1, 1), (3, 5, 7), (2, 5, 9, 11)])
def test_an_untrained_one_takes_any_shape_and_has_finite_gradients(shape):
    network = CNN(widths=(4, 4), depths=(1, 1), pretrained=False)
    parts = network(torch.rand(shape))
    assert parts.cartoon.shape == shape
    parts.cartoon.square().sum().backward()
    assert all(weight.grad.isfinite().all() for weight in network.parameters())
