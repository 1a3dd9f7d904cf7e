import torch

from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.threads import random_threads


def test_threads_are_a_lattice_and_not_noise():
    """A hundredth of white noise's spectrum holds under a tenth of its power."""
    dice = Dice(torch.Generator().manual_seed(0))
    pictures = torch.cat([random_threads(64, dice) for _ in range(12)])
    assert pictures.shape == (12, 64, 64)
    power = torch.fft.fft2(pictures - pictures.mean((1, 2), keepdim=True)).abs().square().flatten(1)
    assert (power.topk(41).values.sum(1) / power.sum(1)).min() > 0.15
