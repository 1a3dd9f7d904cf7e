import math
from dataclasses import fields, replace

import pytest

from experiments import fit_weights
from rlrp_torch.solvers.constants import FITTED, Constants


def test_every_constant_is_in_a_group():
    fitted = {name for group in fit_weights.GROUPS.values() for name in fit_weights.names_in(group)}
    assert fitted == {field.name for field in fields(Constants)}


def test_the_search_finds_a_known_peak():
    def score(k):
        return -10 * (math.log(k.light_tau / 3) ** 2 + math.log(k.light_mu / 0.2) ** 2)

    best = fit_weights.fit(score, FITTED, ["light_tau", "light_mu"], [1.5, 1.1])
    assert (best.light_tau, best.light_mu) == pytest.approx((3, 0.2), rel=0.1)


@pytest.mark.parametrize("group", ["heavy", "split", "operators"])
def test_spoiled_constants_score_worse(group):
    names = fit_weights.names_in(fit_weights.GROUPS[group])[:1]
    cases = fit_weights.GROUPS[group].cases(None)
    spoiled = replace(FITTED, **{name: getattr(FITTED, name) / 20 for name in names})
    assert fit_weights.mean_score(cases, spoiled) < fit_weights.mean_score(cases, FITTED)
