"""Several sweeps for one SVT: the same optimum, from fewer SVTs, with gradients."""

import math
import random

import pytest
import torch
from examples import OPERATORS, assert_same, noisy, operator_of, seen_through, striped
from reference import Model

import rlrp_torch as rl
from rlrp_torch.simulation.samples import sample_image
from rlrp_torch.terms import LowRank

pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")
SOLVERS = [rl.PPS, rl.PDHG, rl.ADMM]
solvers = pytest.mark.parametrize("solver", SOLVERS)
HIGH_RANK = (0.015, 0.08, 0.01)


def photograph(side=72):
    return rl.add_noise(
        sample_image("camera")[:, 90 : 90 + side, 90 : 90 + side],
        "student-t",
        0.05,
        clip=True,
        seed=0,
    )


def between(dice, low, high):
    return math.exp(dice.uniform(math.log(low), math.log(high)))


@pytest.mark.parametrize("seed", range(24))
def test_sweeps_reach_cvxpys_optimum(seed):
    dice, solver = random.Random(seed), SOLVERS[seed % 3]
    boundary = dice.choice(["reflect", "periodic"])
    operator = operator_of("identity" if solver is rl.PPS else dice.choice(OPERATORS), (6, 8))
    observed, tau = seen_through(operator, striped(6, 8)), between(dice, 0.003, 0.2)
    weights = tau, tau * between(dice, 0.7, 8), tau * between(dice, 0.5, 30)
    exact = {"stop": "gap", "tol": 1e-5, "max_iter": 20000}
    parts = solver(*weights, sweeps=dice.randint(2, 6), boundary=boundary, **exact)(
        observed, operator
    )
    model = Model(observed, operator, *weights, boundary=boundary, shape=(6, 8))
    assert model.value(parts) == pytest.approx(model.optimum(), rel=2e-5)


@pytest.mark.parametrize("seed", range(9))
def test_the_automatic_choice_closes_the_gap(seed, route):
    dice, solver = random.Random(seed), SOLVERS[seed % 3]
    operator = operator_of("identity" if solver is rl.PPS else dice.choice(OPERATORS[:4]), (66, 66))
    clean = sample_image(dice.choice(["camera", "brick", "chelsea"]))[:2, 60:126, 60:126]
    image = clean + dice.choice([0, 0.05]) * torch.randn_like(clean)
    tau = between(dice, 1e-3, 0.03)
    weights = tau, 16 * tau / between(dice, 1.7, 6), tau * between(dice, 1, 50)
    colour = dice.choice(["separate", "coupled"])
    parts = solver(*weights, colour=colour, stop="gap", tol=5e-3)(
        seen_through(operator, image[None]), operator
    )
    assert parts.gap < 5e-3


@solvers
def test_a_high_rank_needs_under_half_as_many_svts(solver, monkeypatch):
    calls, prox = [], LowRank.prox
    monkeypatch.setattr(LowRank, "prox", lambda *given: calls.append(0) or prox(*given))
    swept = solver(*HIGH_RANK, tol=0, max_iter=7)(photograph())
    assert len(calls) == 7
    plain = solver(*HIGH_RANK, sweeps=1, tol=0, max_iter=15)(photograph())
    best = rl.ADMM(*HIGH_RANK, sweeps=1, tol=0, max_iter=200)(photograph()).cartoon
    assert (swept.cartoon - best).norm() < (plain.cartoon - best).norm()


@pytest.mark.parametrize(
    "options",
    [{"mu": 0.8}, {"beta": 0.2}, {"start": "paper"}, {"prior": "blocks"}],
    ids=str,
)
def test_low_ranks_given_steps_and_other_terms_take_one_sweep(options):
    options = {"tau": 0.015, "mu": 0.08, "c": 0.01, "tol": 0, "max_iter": 3} | options
    assert_same(rl.PPS(**options)(photograph()), rl.PPS(**options, sweeps=1)(photograph()), 0)


@solvers
def test_a_converged_warm_start_stays(solver):
    first = solver(*HIGH_RANK, tol=1e-5)(photograph())
    second = solver(*HIGH_RANK, tol=0, max_iter=2)(photograph(), warm_start=first)
    assert (second.cartoon - first.cartoon).std() < 1e-4


@pytest.mark.parametrize(
    ("solver", "layer", "network"),
    [
        (rl.PPS, rl.PPSLayer, rl.UnrolledPPS),
        (rl.PDHG, rl.PDHGLayer, rl.UnrolledPDHG),
        (rl.ADMM, rl.ADMMLayer, rl.UnrolledADMM),
    ],
)
def test_layers_take_the_solvers_sweeps_and_have_true_gradients(solver, layer, network):
    options, image = {"tau": 0.03, "mu": 0.1, "c": 0.2, "sweeps": 3}, striped(5, 6)
    expected, one = solver(**options, tol=0, max_iter=2)(image), layer(**options).double()
    assert_same(one(one(one.start(image))), expected, 1e-9)
    assert_same(network(2, **options).double()(image), expected, 1e-9)
    assert torch.autograd.gradcheck(
        lambda image, tau: one(one(one.start(image), tau=tau)).cartoon,
        (image.requires_grad_(), torch.tensor(0.03, dtype=torch.float64, requires_grad=True)),
        fast_mode=True,
    )


def test_layers_with_and_without_sweeps_can_follow_each_other():
    layers = [rl.ADMMLayer(0.03, 0.1, 0.2, sweeps=sweeps) for sweeps in (3, 1)]
    state = layers[0].start(noisy(8))
    with torch.no_grad():
        for layer in 20 * layers[:1] + 80 * layers[1:]:
            state = layer(state)
    assert state.decomposition().gap < 0.01


@pytest.mark.parametrize("sweeps", [0, 1.5, True])
def test_a_bad_number_of_sweeps_is_named(sweeps):
    with pytest.raises(ValueError, match="sweeps"):
        rl.PPS(*HIGH_RANK, sweeps=sweeps)


def test_sweeps_that_do_not_settle_give_way_to_plain_iterations():
    solver = rl.ADMM(0.05, 0.15, 0.08, sweeps=3, stop="gap", tol=1e-4, max_iter=3000)
    layer = solver.layer
    layer.constants.value = layer.step_rule, layer.sweep_rule._replace(renewal=1e-9), True
    assert solver(striped(6, 8)).iterations > 200


def test_under_a_redescending_loss_too_an_image_gets_what_it_gets_alone():
    batch = torch.stack([photograph(), 0.3 * photograph() ** 2]).double()
    solver = rl.PPS(0.015, 0.08, 0.05, loss="cauchy", tol=0, max_iter=6)
    together = solver(batch)
    for index, image in enumerate(batch):
        assert_same(together.map(lambda part, index=index: part[index]), solver(image), 1e-8)
