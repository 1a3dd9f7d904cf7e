import cvxpy as cp
import numpy as np
import pytest
import torch

from rlrp_torch.terms import TotalVariation


@pytest.mark.parametrize("coupled", [False, True])
def test_the_prox_is_cvxpys(coupled):
    field, threshold = torch.randn(1, 2, 3, 2, 4).double(), torch.tensor(1.2).double()
    vectors = field.reshape(6 if coupled else 2, -1).numpy()
    found = cp.Variable(vectors.shape)
    cost = 1.2 * cp.sum(cp.norm(found, axis=0)) + cp.sum_squares(found - vectors) / 2
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    term = TotalVariation(coupled=coupled)
    np.testing.assert_allclose(
        term.prox(field, threshold).flatten(), found.value.ravel(), atol=1e-3
    )
    rest = field - term.project(field, threshold)
    np.testing.assert_allclose(rest.flatten(), found.value.ravel(), atol=1e-3)


def test_the_gradient_on_a_flat_region_is_zero():
    field = torch.zeros(1, 2, 1, 3, 3, requires_grad=True)
    threshold = torch.tensor(0.1, requires_grad=True)
    TotalVariation().prox(field, threshold).sum().backward()
    assert not field.grad.any()
    assert threshold.grad == 0
