"""The solvers against CVXPY, and against the algorithms written out with dense matrices."""

from itertools import cycle

import cvxpy as cp
import numpy as np
import pytest
import torch
from examples import OPERATORS, assert_same, noisy, operator_of, seen_through, striped
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import Model

import rlrp_torch as rl
from rlrp_torch.terms import BlockLowRank

WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}
EXACT = {"stop": "gap", "tol": 1e-5, "max_iter": 20000}
pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")
boundaries = pytest.mark.parametrize("boundary", ["reflect", "periodic"])
solvers = pytest.mark.parametrize("solver", [rl.PPS, rl.PDHG, rl.ADMM])


def assert_optimal(model, parts):
    assert model.value(parts) == pytest.approx(model.optimum(), rel=2e-5)


@boundaries
@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("solver", [rl.PPS, rl.PDHG, rl.ADMM])
def test_every_operator_reaches_the_optimum(solver, kind, boundary):
    operator = operator_of(kind, (6, 8), boundary)
    observed = seen_through(operator, striped(6, 8))
    squared = solver is rl.PPS and operator is not None
    weights = WEIGHTS | ({"c": None} if squared else {})
    loss = "squared" if squared else "huber"
    parts = solver(**weights, loss=loss, boundary=boundary, **EXACT)(observed, operator)
    assert_optimal(Model(observed, operator, **weights, boundary=boundary, shape=(6, 8)), parts)


@pytest.mark.parametrize("route", ["gpu"], indirect=True)
@pytest.mark.parametrize(
    ("solver", "kind"), [(rl.PPS, "identity"), *zip(cycle([rl.ADMM, rl.PDHG]), OPERATORS[1:])]
)
@pytest.mark.parametrize("least_width", [128, 2], ids=["products", "tracked"])
def test_a_gpus_route_reaches_the_optimum(route, solver, kind, least_width, monkeypatch):
    monkeypatch.setattr("rlrp_torch.terms.device_svt._LEAST_WIDTH", least_width)
    operator = operator_of(kind, (6, 8))
    observed = seen_through(operator, striped(6, 8))
    parts = solver(**WEIGHTS, **EXACT)(observed, operator)
    assert_optimal(Model(observed, operator, **WEIGHTS, shape=(6, 8)), parts)


@solvers
@boundaries
@pytest.mark.parametrize("shape", [(1, 7), (5, 1), (2, 2), (7, 5)])
def test_odd_shapes_reach_the_optimum(solver, boundary, shape):
    observed = striped(*shape)
    parts = solver(**WEIGHTS, boundary=boundary, **EXACT)(observed)
    assert_optimal(Model(observed, None, **WEIGHTS, boundary=boundary), parts)


@solvers
def test_a_map_of_tau_reaches_the_optimum(solver):
    observed, tau = striped(5, 6), 0.02 + 0.06 * torch.rand(5, 6).double()
    parts = solver(tau, 0.15, 0.08, **EXACT)(observed)
    assert_optimal(Model(observed, None, tau.numpy(), 0.15, 0.08), parts)


@solvers
def test_censored_pixels_reach_the_optimum(solver):
    class Censored(Model):
        def misfit(self, image):
            over = cp.multiply(self.observed < 0.8, cp.pos(image - self.observed))
            under = cp.multiply(self.observed > 0.1, cp.pos(self.observed - image))
            return cp.sum(cp.huber(over, self.c) + cp.huber(under, self.c)) / 2

    observed = striped(5, 6).clamp(0.1, 0.8)
    parts = solver(**WEIGHTS, clip=(0.1, 0.8), **EXACT)(observed)
    assert_optimal(Censored(observed, None, **WEIGHTS), parts)


@solvers
def test_separate_blocks_reach_the_optimum(solver):
    class Blocks(Model):
        def penalty(self, texture):
            image = cp.reshape(texture, self.shape, order="C")
            return sum(cp.normNuc(image[i : i + 4, j : j + 4]) for i in (0, 4) for j in (0, 4))

    observed, prior = striped(6, 7), BlockLowRank(size=4, overlap=False)
    parts = solver(0.05, 0.1, 0.08, prior=prior, **EXACT)(observed)
    assert_optimal(Blocks(observed, None, 0.05, 0.1, 0.08), parts)


@solvers
def test_coupled_copies_of_one_channel_are_the_grey_problem_at_weights_over_root_three(solver):
    grey, root = striped(5, 6), 3**0.5
    parts = solver(root * 0.05, root * 0.15, 0.08, colour="coupled", **EXACT)(grey.expand(3, 5, 6))
    assert_optimal(Model(grey, None, **WEIGHTS), parts.map(lambda part: part[1]))


@pytest.mark.filterwarnings("ignore::rlrp_torch.ConvergenceWarning")
@settings(max_examples=40)
@given(
    st.sampled_from(OPERATORS),
    st.sampled_from(["reflect", "periodic"]),
    st.tuples(st.sampled_from([2, 4, 6]), st.sampled_from([4, 6])),
    st.tuples(st.floats(0.01, 0.3), st.floats(0.03, 1), st.floats(0.02, 1)),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_the_gap_is_never_below_the_true_error(kind, boundary, shape, weights, dtype):
    operator = operator_of(kind, shape, boundary)
    observed = seen_through(operator, striped(*shape)).to(dtype)
    model = Model(observed.double(), operator, *weights, boundary=boundary, shape=shape)
    optimum = model.optimum()
    for solver in (rl.PDHG, rl.ADMM, rl.PPS)[: 2 + (operator is None)]:
        for iterations in (1, 8, 60):
            parts = solver(*weights, boundary=boundary, tol=0, max_iter=iterations)(
                observed, operator
            )
            error = model.value(parts.map(torch.Tensor.double)) / optimum - 1
            assert parts.gap.item() >= error - 1e-6


@boundaries
def test_the_papers_settings_give_the_papers_iterates(boundary):
    observed, blur = striped(6, 7), operator_of("mask after blur", (6, 7), boundary)
    paper = {"boundary": boundary, "start": "paper", "svd": "full", "tol": 0, "max_iter": 15}
    for solver, steps, operator, algorithm in (
        (rl.PPS, {"beta": 0.9, "gamma": 1.4}, None, Model.pps),
        (rl.PDHG, {"sigma": 0.3, "eta": 0.25}, blur, Model.pdhg),
    ):
        seen = seen_through(operator, observed)
        parts = solver(**WEIGHTS, **steps, **paper)(seen, operator)
        u, v = algorithm(Model(seen, operator, **WEIGHTS, boundary=boundary), 15, **steps)
        assert np.abs(v).max() > 0.01
        np.testing.assert_allclose(parts.cartoon.flatten(), u, atol=1e-12)
        np.testing.assert_allclose(parts.texture.flatten(), v, atol=1e-12)


@solvers
@pytest.mark.parametrize("mu", [0.15, 0.8])
def test_the_fast_svt_reaches_the_full_ones_optimum(route, solver, mu):
    fast, full = (
        solver(0.03, mu, 0.05, svd=svd, stop="gap", tol=1e-3)(noisy(72)) for svd in ("auto", "full")
    )
    assert_same(fast, full, 5e-3)
    assert fast.iterations <= 1.3 * full.iterations


def test_keeping_the_patches_eigenvectors_hardly_changes_the_result():
    fast, full = (
        rl.PPS(0.05, 1.5, 0.1, prior="patches", svd=svd, tol=0, max_iter=20)(noisy(66)).restored
        for svd in ("auto", "full")
    )
    assert 0 < (fast - full).norm() < 0.1 * (full - noisy(66)).norm()


@solvers
@pytest.mark.parametrize("loss", ["tukey", "cauchy"])
def test_a_redescending_loss_ends_at_a_stationary_point_and_has_no_gap(solver, loss):
    observed = striped(6, 8)
    observed[2, 3] += 3
    parts = solver(0.05, 0.15, 0.25, loss=loss, tol=1e-8, max_iter=5000)(observed)
    scaled = ((parts.restored - observed) / 0.25).flatten().numpy() ** 2
    weights = np.maximum(1 - scaled, 0) ** 2 if loss == "tukey" else 1 / (1 + scaled)

    class Reweighted(Model):
        def misfit(self, image):
            return weights @ cp.square(image - self.observed) / 2

    assert_optimal(Reweighted(observed, None, 0.05, 0.15, None), parts)
    assert parts.restored[2, 3] < 1.2
    assert parts.gap is None
