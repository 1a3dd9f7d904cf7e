import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.operators import Identity

SCORED, HELD_OUT = {"scored": torch.full((1, 8, 8), 0.3)}, {"other": torch.full((1, 8, 8), 0.6)}
BIAS = 0.2


def biased(image, seed):
    return image + BIAS + 0.05 * (-1.0) ** torch.arange(8), Identity()


def subtract(observed, amount=0.02):
    return observed - amount


def tuned(method, search, **options):
    row = {"method": method, "name": "mine", "search": search}
    return rl.compare([row], SCORED, biased, tune_on=HELD_OUT, **options)


def test_the_search_finds_a_known_optimum_and_scores_with_it():
    results = tuned(subtract, {"amount": [0.01, 1.0]}, trials=12)
    assert results.tuned["biased"]["mine"]["amount"] == pytest.approx(BIAS, abs=0.02)
    assert results.mean("psnr", method="mine")[0] == pytest.approx(26.02, abs=0.7)


def test_the_budget_is_kept_and_spent_on_held_out_images_only(capsys):
    def spy(observed, amount=0.02):
        print(round(observed.mean().item() - BIAS, 1))
        return observed - amount

    tuned(spy, {"amount": [0.01, 1.0]}, trials=4)
    warm_up = ["0.6"]
    assert capsys.readouterr().out.split() == [*warm_up, *["0.6"] * 4, "0.3"]


def test_defaults_stay_when_nothing_beats_them():
    results = tuned(lambda observed, amount=BIAS: observed - amount, {"amount": [1, 9]}, trials=3)
    assert results.tuned == {"biased": {"mine": {}}}


def test_failing_trials_do_not_end_the_search():
    def fragile(observed, amount=0.5):
        assert amount < 0.3
        return observed - amount

    results = tuned(fragile, {"amount": [0.01, 1.0]}, trials=6)
    assert results.tuned["biased"]["mine"]["amount"] < 0.3
    assert not results.select(status="failed")


def test_synthetic_scenes_for_tuning_differ_from_the_scored_ones():
    results = rl.compare(
        "TV", "synthetic:1", tune_on="synthetic:1", tune_for="cartoon_psnr", trials=2, size=16
    )
    assert "2 trials for the best cartoon_psnr on 1 other image" in results.protocol
