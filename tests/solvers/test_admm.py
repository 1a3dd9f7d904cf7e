"""What only ADMM has: the bound on ΦᵀΦ, and the joint step. test_optimum.py has the rest."""

import numpy as np
import pytest
import torch
from examples import noisy, seen_through, striped
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import Model, matrix_of

import rlrp_torch as rl
from rlrp_torch.operators.fourier import FourierFilter
from rlrp_torch.operators.power import power_bound
from rlrp_torch.solvers.problem import Problem, Terms

WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}
SHAPE = (5, 6)
SIDES = st.sampled_from(["reflect", "periodic"])


def slack(operator, boundary):
    """The eigenvalues of Q - ΦᵀWΦ."""
    basis = torch.eye(30, dtype=torch.float64).reshape(30, 1, *SHAPE)
    bound, phi = power_bound(operator, basis[:1], boundary), matrix_of(operator, SHAPE)
    if bound.gain.numel() == 1:
        q = bound.gain * basis
    else:
        q = FourierFilter(basis, bound.basis, [bound.gain])(basis)
    weights = 1 if bound.weights is None else bound.weights.flatten().numpy()
    return np.linalg.eigvalsh(q.flatten(1).numpy() - phi.T * weights @ phi)


@settings(max_examples=80)
@given(
    st.lists(st.tuples(st.integers(0, 4), st.integers(1, 4), SIDES), min_size=1, max_size=3),
    st.sampled_from([(), (0,), (1,), (0, 1)]),
    SIDES,
)
def test_the_filter_bounds_any_chain_of_masks_and_blurs(stages, mirrored, boundary):
    def stage(height, width, edge):
        if not height:
            return rl.Mask(torch.rand(SHAPE) < 0.8)
        kernel = torch.rand(height, width).double() - 0.2
        kernel = kernel + kernel.flip(mirrored)
        return rl.Blur(kernel / kernel.sum(), boundary=edge)

    assert slack(rl.Compose(*(stage(*each) for each in stages)), boundary).min() > -1e-9


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_the_bound_is_exact_where_a_transform_diagonalises_the_blur(boundary):
    kernel = torch.rand(3, 5).double()
    for dim in (0, 1) if boundary == "reflect" else ():
        kernel = kernel + kernel.flip(dim)
    assert np.abs(slack(rl.Blur(kernel / kernel.sum(), boundary=boundary), boundary)).max() < 1e-3


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_the_iterates_are_those_of_the_textbooks_two_block_admm(boundary):
    bell = torch.tensor([[0.1, 0.8, 0.1]], dtype=torch.float64)
    blur, penalties = rl.Blur(bell.T * bell, boundary=boundary), (0.7, 0.4, 1.1)
    observed = seen_through(blur, striped(*SHAPE))
    options = {"boundary": boundary, "start": "paper", "tol": 0, "max_iter": 9}
    parts = rl.ADMM(**WEIGHTS, penalties=penalties, gamma=1, **options)(observed, blur)
    u, w = Model(observed, blur, **WEIGHTS, boundary=boundary).admm(9, *penalties)
    assert np.abs(w).max() > 0.01
    np.testing.assert_allclose(parts.cartoon.flatten(), u, atol=1e-10)
    np.testing.assert_allclose(parts.texture.flatten(), w, atol=1e-10)


def chains():
    mask, skew = rl.Mask(torch.rand(SHAPE) < 0.8), torch.tensor([[0.5, 0.2], [0.0, 0.3]])
    return {
        "even mean": rl.Blur(torch.ones(4, 4) / 16),
        "periodic blur": rl.Blur(skew, boundary="periodic"),
        "blur after mask": rl.Compose(mask, rl.Blur(skew)),
        "two blurs": rl.Compose(rl.Blur(skew), rl.Blur(skew.T), mask),
        "edge filter": rl.Blur(torch.tensor([[-1.0, 2.0, -1.0]])),
    }


@pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning", "ignore:.*kernel")
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize(
    "name", ["even mean", "periodic blur", "blur after mask", "two blurs", "edge filter"]
)
def test_any_chain_under_any_boundary_reaches_the_optimum(name, boundary):
    operator = chains()[name]
    observed = seen_through(operator, striped(*SHAPE))
    parts = rl.ADMM(**WEIGHTS, boundary=boundary, tol=3e-6, max_iter=5000)(observed, operator)
    model = Model(observed, operator, **WEIGHTS, boundary=boundary)
    assert model.value(parts) == pytest.approx(model.optimum(), rel=1e-4)


@pytest.mark.parametrize(
    ("operator", "weights"),
    [
        (rl.Mask.random((48, 48), 0.6, generator=torch.Generator().manual_seed(0)), (0.05, 0.7)),
        (rl.Blur(torch.ones(5, 5) / 25), (0.003, 0.05)),
    ],
)
def test_it_needs_far_fewer_iterations_than_pdhg(operator, weights):
    observed = seen_through(operator, noisy(48))
    admm, pdhg = (
        solver(*weights, 0.05, tol=0, max_iter=count)(observed, operator)
        for solver, count in ((rl.ADMM, 20), (rl.PDHG, 35))
    )
    problem = Problem.of(
        observed[None, None], operator, Terms.named(), (*weights, 0.05), like=admm.state.cartoon
    )
    ours, theirs = (problem.objective(p.state.cartoon, p.state.texture) for p in (admm, pdhg))
    assert ours < theirs


@pytest.mark.parametrize("penalties", [1.0, (1, 1), (1, 0, 1)])
def test_bad_penalties_are_refused(penalties):
    with pytest.raises(ValueError, match="penalties"):
        rl.ADMM(**WEIGHTS, penalties=penalties)
