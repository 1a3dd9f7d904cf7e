import math
from dataclasses import replace

import pytest
import torch

import rlrp_torch as rl
from experiments import fit_weights, weight_searches
from experiments.fitting_cases import Cases, score
from rlrp_torch.auto.constants import FITTED, Constants


@pytest.fixture(scope="module")
def cases():
    return Cases(None)


def test_the_search_finds_a_known_peak():
    def closeness(k):
        return -10 * (math.log(k.flat_tau / 8) ** 2 + math.log(k.sigma / 0.2) ** 2)

    best = weight_searches.search(closeness, FITTED.outlines, 1.2)
    assert (best.flat_tau, best.sigma) == pytest.approx((8, 0.2), rel=0.12)


def test_the_search_of_powers_finds_a_known_peak():
    peak = FITTED.mu["heavy"] - 0.3
    best = weight_searches.search_powers(
        lambda k: -abs(k.mu["heavy"] - peak), FITTED, [{"tau.heavy": 0.1}, {"mu.heavy": 0.1}]
    )
    assert best.mu["heavy"] == pytest.approx(peak) and best.tau == FITTED.tau


@pytest.mark.parametrize("kind", ["random", "usual", "camera", "split", "strong", "bordered"])
def test_the_score_that_is_differentiated_is_that_of_decompose(cases, kind):
    case = cases.draw(1, kind)
    parts = rl.decompose(case.observed, case.operator)
    expected = score(case, parts.restored, parts.cartoon)
    assert fit_weights.differentiable_score(case, FITTED).item() == pytest.approx(
        expected.item(), abs=0.3
    )


def test_a_spoiled_power_is_moved_back(cases):
    spoiled = replace(FITTED, mu=FITTED.mu | {"1": FITTED.mu["1"] - 1.5})
    assert fit_weights.fit_powers(cases, spoiled, 2).mu["1"] > spoiled.mu["1"] + fit_weights._RATE


def test_what_it_writes_reads_back(tmp_path):
    file = tmp_path / "constants.json"
    skipped = "--steps=0 --split-cases=0 --no-tails --no-patches --outline-cases=0"
    with torch.no_grad():
        fit_weights.main([*skipped.split(), f"--output={file}"])
    assert Constants.read(file) == FITTED
