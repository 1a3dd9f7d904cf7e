import pickle

import pytest
import torch
from examples import OPERATORS, Halve, assert_same, noisy, operator_of, seen_through
from torch.utils._pytree import tree_map

import rlrp_torch as rl

WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}


def solver(**options):
    return rl.PDHG(**WEIGHTS, tol=0, max_iter=3, **options)


@pytest.mark.parametrize("kind", OPERATORS)
def test_the_residual_is_what_the_restored_image_leaves(kind):
    operator = operator_of(kind, (16, 16))
    observed = seen_through(operator, noisy())
    parts = solver()(observed, operator)
    expected = observed - seen_through(operator, parts.restored)
    torch.testing.assert_close(parts.residual, expected)
    torch.testing.assert_close(pickle.loads(pickle.dumps(parts)).residual, expected)


def test_the_residual_has_the_callers_layout_and_is_zero_where_hidden():
    image, known = torch.rand(12, 16, 3), torch.rand(12, 16) < 0.7
    holed = image.masked_fill(~known[..., None], torch.nan).numpy()
    parts = rl.decompose(holed, rl.Mask(known), channel_axis=-1, **WEIGHTS, tol=0, max_iter=3)
    expected = (image.numpy() - parts.restored) * known[..., None].numpy()
    assert parts.residual == pytest.approx(expected, abs=1e-6)
    pixels = (255 * noisy()).byte()
    parts = rl.Tiled(solver(), size=32)(pixels)
    torch.testing.assert_close(parts.residual + parts.restored, pixels / 255)


def test_the_residual_waits_until_it_is_read_and_carries_gradients():
    class Counted(Halve):
        calls = 0

        def A(self, x):
            self.calls += 1
            return super().A(x)

    operator, network = Counted(), rl.UnrolledPDHG(5, **WEIGHTS)
    parts = network(noisy(), operator)
    before = operator.calls
    parts.residual.square().sum().backward()
    assert operator.calls > before and network.log_tau.grad.any()


def test_an_overwritten_image_never_gives_a_wrong_residual():
    image = noisy()
    parts = solver()(image)
    image.zero_()
    with pytest.raises(RuntimeError, match="changed in place"):
        _ = parts.residual
    assert parts.map(torch.clone).residual is None
    with torch.inference_mode():
        image = noisy()
        parts = solver()(image)
        image.zero_()
    torch.testing.assert_close(parts.residual, noisy() - parts.restored)


def test_a_result_is_a_pytree():
    parts = solver(history=True)(noisy())
    wide = tree_map(lambda tensor: tensor.double(), parts)
    assert_same(wide, parts, 0)
    leaves = wide.residual, wide.gap, wide.weights.tau, wide.history.objective
    assert {leaf.dtype for leaf in leaves} == {torch.float64}
    assert parts.to("meta").residual.is_meta

    network, images = rl.UnrolledPPS(2, **WEIGHTS, svd="matmul"), torch.rand(2, 1, 8, 8)
    mapped = torch.vmap(network)(images)
    assert_same(mapped, network(images), 1e-6)
    torch.testing.assert_close(mapped.residual, images - mapped.restored)
