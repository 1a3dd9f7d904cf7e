"""Stopping, warm starts, histories and callbacks."""

import math
import pickle

import pytest
import torch
from examples import assert_same, noisy, striped
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import Model

import rlrp_torch as rl

WEIGHTS = {"tau": 0.03, "mu": 0.3, "c": 0.05}
pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")
solvers = pytest.mark.parametrize("solver", [rl.PPS, rl.PDHG, rl.ADMM])


@solvers
def test_the_papers_rule_stops_at_the_first_small_change(solver):
    seen = []
    parts = solver(**WEIGHTS, stop="change", tol=1e-3)(
        noisy(), callback=lambda _, now: seen.append(now)
    )

    def change(number):
        old, new = seen[number - 2], seen[number - 1]
        pairs = (old.cartoon, new.cartoon), (old.texture, new.texture)
        return max((b - a).norm() / (a.norm() + 1) for a, b in pairs)

    last = parts.iterations.item()
    assert change(last) < 1e-3 <= min(map(change, range(3, last)))
    assert torch.equal(seen[last - 1].cartoon[0, 0], parts.cartoon)


@solvers
@pytest.mark.parametrize(("stop", "side"), [("rms", 12), ("change", 12), ("gap", 12), ("rms", 70)])
def test_each_image_has_its_own_weights_and_stops_on_its_own(solver, stop, side):
    batch = torch.stack([noisy(side, scale, 1) for scale in (0.2, 0.01, 0.05)])[:, None].double()
    taus, mus = torch.tensor([[0.1, 0.004, 0.03], [2.0, 0.02, 0.5]]).double()
    together = solver(taus, mus, 0.05, stop=stop, tol=1e-3)(batch)
    assert len(set(together.iterations.tolist())) > 1
    for index, image in enumerate(batch):
        alone = solver(taus[index].item(), mus[index].item(), 0.05, stop=stop, tol=1e-3)(image)
        assert_same(together.map(lambda part, index=index: part[index]), alone, 1e-9)
        assert together.iterations[index] == alone.iterations


@solvers
@settings(max_examples=8)
@given(st.integers(-12, 12), st.sampled_from([torch.float32, torch.float64]))
def test_the_result_scales_with_the_image_and_the_weights(solver, exponent, dtype):
    def solve(factor):
        weights = {name: factor * weight for name, weight in WEIGHTS.items()}
        parts = solver(**weights, stop="gap", tol=1e-2)(factor * noisy().to(dtype))
        return parts.map(lambda part: part / factor)

    assert_same(solve(10.0**exponent), solve(1.0), 1e-4)


@solvers
def test_a_warm_start_goes_on_where_the_last_solve_ended(solver):
    half, whole = (solver(**WEIGHTS, tol=0, max_iter=count) for count in (10, 20))
    first = half(noisy())
    before = first.cartoon.clone()
    assert_same(half(noisy(), warm_start=first), whole(noisy()), 1e-6)
    assert torch.equal(first.cartoon, before)


def test_the_other_solvers_result_is_a_good_start():
    start, solver = rl.PPS(**WEIGHTS)(noisy()), rl.PDHG(**WEIGHTS, tol=0, max_iter=20)
    warm, cold = solver(noisy(), warm_start=start), solver(noisy())
    assert (warm.cartoon - start.cartoon).norm() < (cold.cartoon - start.cartoon).norm()
    with pytest.raises(ValueError, match="warm_start has images of shape"):
        solver(noisy(9), warm_start=start)


@solvers
def test_the_history_holds_the_true_objective_and_ends_at_the_results_gap(solver):
    observed = striped(6, 7)
    parts = solver(**WEIGHTS, history=True, tol=1e-3)(observed)
    assert parts.history.objective.shape == (parts.iterations.item(), 1)
    value = Model(observed, None, **WEIGHTS).value(parts)
    assert parts.history.objective[-1].item() == pytest.approx(value)
    assert parts.history.gap[-1].item() == pytest.approx(parts.gap.item(), rel=0.5)


@solvers
def test_max_iter_warns_once_and_not_without_a_tolerance(solver):
    with pytest.warns(rl.ConvergenceWarning, match="max_iter=5") as caught:
        assert not solver(**WEIGHTS, tol=1e-12, max_iter=5)(noisy()).converged
    assert [warning.filename for warning in caught] == [__file__]
    assert solver(**WEIGHTS, tol=0, max_iter=5)(noisy()).iterations == 5


@solvers
def test_no_graph_is_recorded(solver):
    tau = torch.tensor(0.03, requires_grad=True)
    parts = solver(tau, 0.3, 0.05)(noisy().requires_grad_())
    assert not parts.restored.requires_grad


@solvers
def test_an_infinite_mu_leaves_no_texture(solver):
    parts = solver(0.03, math.inf, 0.05, stop="gap", tol=1e-3)(noisy())
    assert not parts.texture.any()
    assert parts.gap < 1e-3


def test_the_gap_survives_edits_of_the_result_and_pickling():
    edited, kept = (rl.PPS(**WEIGHTS)(noisy()) for _ in range(2))
    edited.cartoon.zero_()
    assert pickle.loads(pickle.dumps(edited)).gap == kept.gap


def test_steps_that_break_the_condition_are_warned_of():
    with pytest.warns(UserWarning, match="PPS may diverge"):
        rl.PPS(**WEIGHTS, beta=1, s=1.5)
    with pytest.warns(UserWarning, match="no effect without beta"):
        rl.PPS(**WEIGHTS, s=1.5)
    with pytest.warns(UserWarning, match="PDHG may diverge"):
        rl.PDHG(**WEIGHTS, sigma=0.35, eta=0.35, tol=0, max_iter=1)(noisy())


@solvers
@pytest.mark.parametrize(
    "bad",
    [
        {"tau": -1.0},
        {"mu": math.nan},
        {"c": 0.0},
        {"c": None},
        {"tau": "big"},
        {"tau": torch.ones(5)},
        {"gamma": 2.0},
        {"tol": -1.0},
        {"max_iter": 0},
        *({name: "other"} for name in ("loss", "prior", "colour", "boundary", "svd", "stop")),
        {"stop": "gap", "loss": "tukey"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(solver, bad):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(bad))}"):
        solver(**WEIGHTS | bad)(noisy())


def test_pps_sends_a_masked_huber_problem_to_pdhg():
    with pytest.raises(rl.baselines.UnsupportedOperatorError, match="use PDHG"):
        rl.PPS(**WEIGHTS)(noisy(), rl.Mask(torch.ones(16, 16)))
