"""The `random` recipe."""

import pytest
import torch
from examples import scene

from rlrp_torch.operators.compose import stages_of
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.random_noise import random_noise, random_speckle

CLEAN = scene(48)[0] * torch.tensor([1, 0.8, 0.6]).view(3, 1, 1)


def draws(count, **options):
    dice = Dice(torch.Generator().manual_seed(0))
    return [random_noise(CLEAN, dice, **options) for _ in range(count)]


@pytest.mark.parametrize("text", ["random", "noise=random", "random:0.05,clip=no,mask=random"])
def test_its_text_reads_back(text):
    assert str(Degradation.parse(text)) == text


def test_it_is_seeded_and_gives_each_kind_of_operator():
    recipe, kinds = Degradation.parse("random"), set()
    for seed in range(60):
        observed, operator = recipe(CLEAN[None].expand(2, -1, -1, -1).double(), seed)
        assert observed.dtype == torch.float64 and observed.isfinite().all()
        kinds |= {type(stage).__name__ for stage in stages_of(operator)}
    assert kinds == {"Identity", "Mask", "Blur"}
    assert torch.equal(recipe(CLEAN, 7)[0], recipe(CLEAN, 7)[0])


def test_the_level_that_it_reports_is_that_of_its_noise():
    """The estimator learns from this label."""
    errors = []
    for found in draws(150, level=0.03):
        for noise, level in zip(found.noise, found.level, strict=True):
            even = (noise / level)[level > 1e-4]
            size = even.abs().median() / 0.6745 if found.tails else even.square().mean().sqrt()
            errors.append(size.log().abs())
    assert torch.stack(errors).quantile(0.9) < 0.12


def test_speckle_has_the_level_that_it_reports_and_no_bias():
    dice = Dice(torch.Generator().manual_seed(0))
    for found in (random_speckle(CLEAN, dice) for _ in range(20)):
        even = found.noise / found.level
        assert even.std().item() == pytest.approx(1, abs=0.02) and even.mean().abs() < 0.15


def test_its_choices_are_independent_enough_to_meet():
    kinds = {
        (found.tails > 0, bool(found.stuck.any()), found.compression is not None)
        for found in draws(800)
    }
    assert len(kinds) == 8


def test_without_clipping_only_stuck_pixels_differ_from_the_sum():
    for found in draws(40, clip=False):
        assert torch.equal(found.image[~found.stuck], (CLEAN + found.noise)[~found.stuck])


def test_a_property_that_it_draws_itself_is_refused():
    with pytest.raises(ValueError, match="draws its own vary"):
        Degradation.parse("random,vary=2")
