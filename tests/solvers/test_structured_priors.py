"""The priors for stripes and for planes: their proxes, their optima and their gaps."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from examples import operator_of, seen_through, striped
from reference import Model, differences
from scipy.fft import dct

import rlrp_torch as rl
from rlrp_torch.terms import PlaneLowRank, Stripes
from rlrp_torch.terms.stripes import Columns, FittedStripes

EXACT = {"stop": "gap", "tol": 1e-5, "max_iter": 3000}
pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")
cases = pytest.mark.parametrize(
    ("solver", "kind"), [(rl.PPS, "identity"), (rl.PDHG, "mask after blur"), (rl.ADMM, "mask")]
)


def assert_certified(solver, weights, prior, observed, operator, value, optimum):
    """The solver ends at the optimum, and its gap bounds the error early on too."""
    parts = solver(*weights, prior=prior, **EXACT)(observed, operator)
    assert parts.texture.abs().max() > 0.01
    assert value(parts) == pytest.approx(optimum, rel=2e-5)
    early = solver(*weights, prior=prior, tol=0, max_iter=20)(observed, operator)
    assert 0 < value(early) / optimum - 1 <= early.gap.item() < math.inf


@cases
def test_fitted_stripes_reach_the_optimum(solver, kind):
    height, width = 6, 5
    variances, white = (
        0.1 * torch.rand(3, width).double(),
        0.005 + 0.01 * torch.rand(1, width).double(),
    )
    gain, live = (
        0.1 * torch.randn(height, width).double(),
        (torch.rand(height, width) < 0.8).double(),
    )
    columns = Columns.of(height, variances[None, None], white)
    columns = columns.following(gain[None, None], live[None, None])
    waves = dct(np.eye(height), norm="ortho", axis=0)[:3].T

    class Striped(Model):
        def penalty(self, texture):
            image, total = cp.reshape(texture, self.shape, order="C"), 0
            for j in range(width):
                modes = np.c_[waves * variances[:, j].sqrt().numpy(), gain[:, j]]
                modes = live[:, j, None].numpy() * modes
                covariance = modes @ modes.T + columns.white[0, 0, 0, j].item() * np.eye(height)
                total += cp.sum_squares(np.linalg.inv(np.linalg.cholesky(covariance)) @ image[:, j])
            return total / 2

    operator = operator_of(kind, (height, width))
    observed, weights = seen_through(operator, striped(height, width)), (0.05, 0.02, 0.08)
    model = Striped(observed, operator, *weights)
    prior = FittedStripes(columns, None, torch.zeros(1, 1, 1, 1, dtype=torch.bool))
    assert_certified(solver, weights, prior, observed, operator, model.value, model.optimum())


def test_whole_stripes_are_offsets_with_a_quadratic_penalty():
    observed, (tau, mu, c) = striped(5, 6).mT, (0.05, 0.1, 0.08)
    model, u, offsets = Model(observed, None, tau, 0, c), cp.Variable(30), cp.Variable(6)
    stripes = np.kron(np.eye(6), np.ones((5, 1))) @ offsets
    objective = model.objective(u, stripes) + mu * cp.sum_squares(offsets / 0.3) / 2
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    parts = rl.PPS(tau, mu, c, prior=Stripes(direction="rows", strength=0.3), **EXACT)(observed)
    np.testing.assert_allclose(parts.texture.flatten(), stripes.value, atol=1e-3)


@pytest.mark.parametrize(
    ("solver", "kind", "mean_weight"),
    [(rl.PPS, "identity", None), (rl.PDHG, "mask", 0.3), (rl.ADMM, "mask after blur", 0.3)],
)
def test_planes_reach_the_optimum(solver, kind, mean_weight):
    shape, (tau, mu, c) = (4, 5), (0.05, 0.2, 0.08)
    operator = operator_of(kind, shape)
    planes = torch.stack([seen_through(operator, striped(*shape)) for _ in range(3)])
    models = [Model(plane, operator, tau, 0, c) for plane in planes]

    def objective(u, v):
        mean = np.full((3, 3), 1 / 3) @ v
        penalty = cp.normNuc(v)
        if mean_weight is not None:
            penalty = cp.normNuc(v - mean) + mean_weight * cp.norm(mean, "fro")
        slopes = [cp.vec(u @ along.T, order="C") for along in differences(shape, "reflect")]
        misfit = sum(model.misfit(u[t] + v[t]) for t, model in enumerate(models))
        return tau * cp.sum(cp.norm(cp.vstack(slopes), axis=0)) + mu * penalty + misfit

    def value(parts):
        return objective(
            *(cp.Constant(x.flatten(1).numpy()) for x in (parts.cartoon, parts.texture))
        ).value

    optimum = cp.Problem(cp.Minimize(objective(cp.Variable((3, 20)), cp.Variable((3, 20))))).solve(
        cp.CLARABEL
    )
    prior = PlaneLowRank(mean_weight=mean_weight)
    assert_certified(solver, (tau, mu, c), prior, planes, operator, value, optimum)


@pytest.mark.parametrize(
    "prior", [Stripes(length=4), PlaneLowRank(), PlaneLowRank(mean_weight=0.3)], ids=str
)
def test_the_priors_unroll_with_true_gradients(prior):
    network = rl.UnrolledPPS(3, tau=0.05, mu=0.1, c=0.3, prior=prior, start="paper").double()
    image = torch.stack([striped(5, 6), striped(5, 6)]).requires_grad_()
    assert network(image).texture.abs().max() > 1e-3
    assert torch.autograd.gradcheck(lambda x: network(x).texture, image, fast_mode=True)


@pytest.mark.parametrize(
    "options", [{"direction": "down"}, {"strength": 0}, {"length": -1}], ids=str
)
def test_bad_stripes_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Stripes(**options)
