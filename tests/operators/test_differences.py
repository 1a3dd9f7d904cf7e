import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import differences

from rlrp_torch._support.workspace import Workspace
from rlrp_torch.operators import LaplaceSolver, fourier, gradient, gradient_adjoint
from rlrp_torch.operators.laplace import quickest_solver

grids = given(st.integers(1, 9), st.integers(1, 9), st.sampled_from(["reflect", "periodic"]))


@grids
def test_gradient_and_adjoint_are_the_difference_matrices(height, width, boundary):
    matrix = np.vstack(differences((height, width), boundary))
    image, field = torch.randn(1, 1, height, width), torch.randn(1, 2, 1, height, width)
    for out in (None, torch.empty_like(field)):
        found = gradient(image, boundary, out=out)
        np.testing.assert_allclose(found.flatten(), matrix @ image.flatten().numpy(), atol=1e-6)
    found = gradient_adjoint(field, boundary)
    np.testing.assert_allclose(found.flatten(), matrix.T @ field.flatten().numpy(), atol=1e-5)


@grids
def test_laplace_solves_match_dense_ones(height, width, boundary):
    matrix = np.vstack(differences((height, width), boundary))
    rhs = torch.randn(1, 1, height, width, dtype=torch.float64)
    for identity in (0.0, 0.7):
        system = identity * np.eye(height * width) + 2.5 * matrix.T @ matrix
        found = LaplaceSolver(rhs, boundary, identity=identity, laplacian=2.5)(rhs)
        expected = np.linalg.pinv(system, rcond=1e-10) @ rhs.flatten().numpy()
        np.testing.assert_allclose(found.flatten(), expected, atol=1e-9)


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize("strip", [2**19, 2**14])
@pytest.mark.parametrize(("dtype", "ratio"), [(torch.float32, 4.0), (torch.float64, 0.7)])
def test_recursions_solve_the_same_equation(monkeypatch, boundary, strip, dtype, ratio):
    monkeypatch.setattr(fourier, "_STRIP", strip)
    rhs = torch.rand(2, 2, 141, 167, dtype=dtype)
    identity = torch.tensor([2, 900], dtype=dtype).view(2, 1, 1, 1)
    laplacian = torch.full_like(identity, 2 * ratio)
    solve = quickest_solver(rhs, boundary, identity, laplacian, Workspace(solving=True))
    assert not isinstance(solve, LaplaceSolver)
    for image in (rhs, rhs.square()):
        u = solve(image, out=torch.empty_like(rhs))
        found = identity * u + laplacian * gradient_adjoint(gradient(u, boundary), boundary)
        torch.testing.assert_close(found, image, atol=200 * torch.finfo(dtype).eps, rtol=0)
