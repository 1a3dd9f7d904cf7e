import pytest
import torch
from examples import dice, share_of_peaks

from rlrp_torch.simulation.facades import with_facades
from rlrp_torch.simulation.subjects import random_subject


@pytest.mark.parametrize("side", [8, 33])
def test_facades_keep_the_size_and_the_range(side):
    for seed in range(20):
        built = with_facades(torch.rand(3, side, side), dice(seed))
        assert built.shape == (3, side, side) and built.min() >= 0 and built.max() <= 1


def test_facades_give_a_blank_picture_detail_that_repeats():
    shares = []
    for seed in range(15):
        steps = with_facades(torch.full((3, 65, 65), 0.5), dice(seed)).mean(0)
        shares.append(share_of_peaks(steps[1:, 1:] - steps[:-1, :-1]))
    assert torch.stack(shares).median() > 0.7


def test_some_subjects_are_drawings_in_their_own_colours():
    red = torch.tensor([1.0, 0, 0, 1]).view(4, 1, 1).expand(4, 200, 200)

    def grey():
        return torch.rand(1, 64, 64)

    subjects = torch.stack(
        [random_subject(24, dice(s), grey, lambda: red, grey) for s in range(80)]
    )
    assert 3 < ((subjects - red[:3, :24, :24]).abs().amax((1, 2, 3)) < 1e-4).sum() < 20


def test_some_subjects_are_nearly_flat_and_nearly_white():
    supplies = [lambda c=c: torch.rand(c, 200, 200) for c in (3, 4, 1)]
    subjects = torch.stack([random_subject(24, dice(s), *supplies) for s in range(120)])
    low, high = subjects.flatten(1).aminmax(dim=1)
    assert ((low > 0.7) & (high < 1) & (high - low > 0.02)).sum() >= 4
