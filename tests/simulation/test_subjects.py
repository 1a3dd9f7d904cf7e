import pytest
import torch

from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.facades import with_facades
from rlrp_torch.simulation.subjects import random_subject


def dice(seed):
    return Dice(torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("side", [8, 33])
def test_facades_keep_the_size_and_the_range(side):
    for seed in range(20):
        built = with_facades(torch.rand(3, side, side), dice(seed))
        assert built.shape == (3, side, side) and built.min() >= 0 and built.max() <= 1


def test_facades_give_a_blank_picture_detail_that_repeats():
    taper, shares = torch.hann_window(64), []
    for seed in range(15):
        steps = with_facades(torch.full((3, 65, 65), 0.5), dice(seed)).mean(0)
        steps = steps[1:, 1:] - steps[:-1, :-1]
        power = torch.fft.fft2(steps * torch.outer(taper, taper)).abs().square().flatten()
        shares.append(power.topk(200).values.sum() / power.sum())
    assert torch.stack(shares).median() > 0.7  # White noise has 0.2.


def test_some_subjects_are_drawings_in_their_own_colours():
    red = torch.tensor([1.0, 0, 0, 1]).view(4, 1, 1).expand(4, 200, 200)

    def grey():
        return torch.rand(1, 64, 64)

    subjects = torch.stack(
        [random_subject(24, dice(s), grey, lambda: red, grey) for s in range(80)]
    )
    assert 3 < ((subjects - red[:3, :24, :24]).abs().amax((1, 2, 3)) < 1e-4).sum() < 20
