"""The SVT, exact and tracked, against NumPy's SVD and finite differences."""

import numpy as np
import pytest
import torch
from examples import degenerate
from hypothesis import given
from hypothesis import strategies as st

from rlrp_torch._support.workspace import Workspace
from rlrp_torch.solvers.iterations.sweeps import reviewed
from rlrp_torch.terms import LowRank, svt
from rlrp_torch.terms.newton_schulz import matmul_filter, matmul_svt


def by_numpy(matrices, threshold, unbiased=False):
    left, values, right = np.linalg.svd(matrices.double().numpy(), full_matrices=False)
    lost = threshold**2 / np.maximum(values, threshold) if unbiased else threshold
    return torch.from_numpy((left * np.maximum(values - lost, 0)[..., None, :]) @ right)


def with_values(values, rows, columns):
    left, right = (
        torch.linalg.qr(torch.randn(n, len(values)).double())[0] for n in (rows, columns)
    )
    return left * torch.as_tensor(values, dtype=torch.float64) @ right.T


@given(
    st.integers(1, 12),
    st.integers(1, 12),
    st.floats(0.01, 4),
    st.booleans(),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_svt_shrinks_the_singular_values(rows, columns, threshold, unbiased, dtype):
    matrices = torch.randn(2, rows, columns, dtype=dtype)
    expected = by_numpy(matrices, threshold, unbiased).to(dtype)
    torch.testing.assert_close(svt(matrices, threshold, unbiased=unbiased), expected)


@pytest.mark.parametrize("shape", [(4, 4), (6, 4), (4, 6)])
@pytest.mark.parametrize("values", [(3, 2, 0.7, 0.2), (2, 2, 0.5, 0.5), (2, 2, 2, 0), (0, 0, 0, 0)])
@pytest.mark.parametrize("unbiased", [False, True])
def test_gradcheck_also_at_repeated_and_zero_singular_values(shape, values, unbiased):
    inputs = with_values(values, *shape), torch.ones((), dtype=torch.float64)
    inputs = tuple(each.requires_grad_() for each in inputs)
    assert torch.autograd.gradcheck(lambda x, t: svt(x, t, unbiased=unbiased), inputs)


def test_gradients_of_degenerate_images_are_finite_in_float32():
    images = degenerate().requires_grad_()
    svt(images, 0.3).square().sum().backward()
    assert images.grad.isfinite().all()
    assert images.grad.any()


def follow(matrices, threshold, calls, memory=None):
    for call in range(calls):
        work = Workspace(solving=True)
        found, memory = LowRank().prox(matrices.clone(), torch.tensor(threshold), memory, work)
        memory = reviewed(memory) if call % 4 == 3 else memory
    return found, memory


@pytest.fixture(autouse=True)
def narrow_sketches(monkeypatch):
    """So that a GPU's route follows a subspace in matrices of these sizes too."""
    monkeypatch.setattr("rlrp_torch.terms.device_svt._LEAST_WIDTH", 4)


@pytest.mark.parametrize("route", ["gpu"], indirect=True)
@pytest.mark.parametrize(("rank", "width"), [(2, 4), (12, 32), (28, 64), (100, None)])
def test_a_gpus_subspace_takes_the_width_that_the_rank_needs(route, rank, width):
    matrix = with_values([3] * rank + [0.1] * (128 - rank), 128, 150)[None, None].float()
    found, memory = follow(matrix, 1.0, 16)
    torch.testing.assert_close(found, by_numpy(matrix, 1.0).float(), atol=1e-4, rtol=0)
    assert width == (None if memory.vectors is None else memory.vectors.shape[-1])


@pytest.mark.parametrize("shape", [(100, 130), (130, 100)])
def test_each_matrix_finds_its_own_route_to_the_exact_svt(shape):
    spectra = [[0] * 100, [9, 5, 3] + [0.2] * 97, [4] * 30 + [0.3] * 70, [2] * 100]
    matrices = torch.stack([with_values(values, *shape) for values in spectra])[:, None].float()
    found, memory = follow(matrices, 1.0, 24)
    torch.testing.assert_close(found, by_numpy(matrices, 1.0).float(), atol=1e-4, rtol=0)
    assert [isinstance(plan, int) for plan in memory.plans] == [True, True, True, False]


def test_the_subspace_notices_when_the_rank_outgrows_it(route):
    _, memory = follow(with_values([5, 4], 128, 128)[None, None].float(), 1.0, 8)
    richer = with_values([3] * 40 + [0.1] * 88, 128, 128)[None, None].float()
    found, _ = follow(richer, 1.0, 16, memory)
    torch.testing.assert_close(found, by_numpy(richer, 1.0).float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("past", ["zero", "minute", "rank one", "one row"])
def test_the_subspace_recovers_from_any_past(route, past, dtype):
    matrix = with_values([9, 7, 5, 3, 2] + [0.1] * 40, 70, 67)[None, None].to(dtype)
    matrix[..., :30, :] = 0  # The rows on which the unit vectors of a restart look.
    minute = torch.finfo(dtype).tiny ** 0.8
    earlier = {"zero": 0 * matrix, "minute": minute * matrix, "rank one": torch.ones_like(matrix)}
    earlier["one row"] = torch.eye(70, dtype=dtype)[:, :1].expand_as(matrix)
    found, memory = follow(earlier[past], 1.0, 5)
    assert found.isfinite().all()
    found, _ = follow(matrix, 1.0, 16, memory)
    torch.testing.assert_close(found, by_numpy(matrix, 1.0).to(dtype), atol=1e-4, rtol=0)


def test_a_huge_leading_value_does_not_spoil_the_small_ones(route):
    matrix = with_values([3e3] + [1.5] * 79, 80, 80)[None, None].float()
    found, _ = follow(matrix, 1.0, 8)
    torch.testing.assert_close(found, by_numpy(matrix, 1.0).float(), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("routine", "route"), [("svd", "svd"), ("eigh", "gram")])
def test_a_routine_that_never_converges_is_replaced_by_another(monkeypatch, routine, route):
    calls = []

    def failing(*_, **__):
        calls.append(routine)
        raise torch.linalg.LinAlgError("failed to converge")

    monkeypatch.setattr(torch.linalg, routine, failing)
    matrix = torch.randn(7, 5)
    torch.testing.assert_close(svt(matrix, 1.0, route=route), by_numpy(matrix, 1.0).float())
    assert calls


def test_eigenvectors_that_come_back_as_nan_are_found_by_the_svd(monkeypatch):
    monkeypatch.setattr(torch.linalg, "eigh", lambda gram, **_: (gram[..., 0], gram * torch.nan))
    matrix = torch.randn(7, 5)
    torch.testing.assert_close(svt(matrix, 1.0, route="gram"), by_numpy(matrix, 1.0).float())


@pytest.mark.parametrize("unbiased", [False, True])
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float32, 3e-5), (torch.float64, 3e-9)])
@pytest.mark.parametrize("shape", [(24, 24), (40, 24), (24, 31)])
@pytest.mark.parametrize("smooth", [True, False])
def test_products_alone_keep_their_stated_accuracy(smooth, shape, dtype, accuracy, unbiased):
    near = np.geomspace(1e-10, 0.5, 11)
    spectra = [[0], [0.5], [3] * 24, [1] * 24, np.geomspace(1e-9, 1e3, 24)]
    spectra += [[top, 1, *(1 + near * top).tolist(), *(1 - near)] for top in (2, 1e2, 1e4, 1e8)]
    spectra += [[top, *np.linspace(0, 3, 23)] for top in (1, 1e3, 3e4, 1e5, 1e9)]
    matrices = torch.stack([with_values(values, *shape) for values in spectra]).to(dtype)
    found = matmul_svt(matrices, torch.ones((), dtype=dtype), unbiased=unbiased, smooth=smooth)
    error = torch.linalg.matrix_norm(found - by_numpy(matrices, 1.0, unbiased), 2)
    assert (error <= accuracy * torch.linalg.matrix_norm(matrices)).all()
    assert not found[:2].any()


@pytest.mark.parametrize("unbiased", [False, True])
@pytest.mark.parametrize("top", [0, 0.5, 5, 100, 1e4])
def test_products_of_a_gram_matrix_give_the_svt(top, unbiased):
    matrix = with_values(top * np.geomspace(1e-4, 1, 12), 30, 12).float()
    found = matrix @ matmul_filter(matrix.T @ matrix, torch.ones(()), unbiased=unbiased)
    error = torch.linalg.matrix_norm(found - by_numpy(matrix, 1.0, unbiased), 2)
    assert error <= (2e-4 if top < 50 else 1e-2) * matrix.norm()


@pytest.mark.parametrize("values", [(3, 2, 0.7, 0.2), (2, 2, 0.5, 0.5)])
@pytest.mark.parametrize("unbiased", [False, True])
def test_products_alone_have_first_and_second_derivatives(values, unbiased):
    inputs = with_values(values, 5, 4), torch.ones((), dtype=torch.float64)
    inputs = tuple(each.requires_grad_() for each in inputs)
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda x, t: matmul_svt(x, t, unbiased=unbiased), inputs, fast_mode=True)


def test_products_alone_have_an_accurate_gradient_in_float32():
    matrices, probe = torch.randn(4, 32, 32, requires_grad=True), torch.randn(4, 32, 32)
    ours, exact = (
        torch.autograd.grad(shrink(matrices, torch.tensor(6.0)), matrices, probe)[0]
        for shrink in (matmul_svt, svt)
    )
    assert (ours - exact).norm() < 1e-3 * exact.norm()


@pytest.mark.parametrize("threshold", [0.0, 9.0, 1e3, torch.inf])
def test_matrices_below_the_threshold_are_zero_and_the_others_exact(threshold):
    matrices = torch.randn(2, 6, 20, 24) * torch.linspace(0.7, 1.4, 6).view(6, 1, 1)
    left, values, right = torch.linalg.svd(matrices.double(), full_matrices=False)
    expected = left * (values - threshold).relu()[..., None, :] @ right
    torch.testing.assert_close(svt(matrices, threshold), expected.float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_batch_shared_between_cores_keeps_its_order_and_the_thread_count(mode):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with mode():
            matrices = torch.randn(45, 64, 64) * torch.rand(45, 1, 1).add(0.5)
            found = svt(matrices, 5.0)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
    left, values, right = torch.linalg.svd(matrices)
    expected = left * (values - 5).clamp_min(0)[:, None] @ right
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
