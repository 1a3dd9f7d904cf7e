"""A blur with a free boundary."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
import torch
from examples import Halve, assert_same, noisy

import rlrp_torch as rl
from rlrp_torch.auto.automatic import Automatic
from rlrp_torch.operators import UnsupportedOperatorError
from rlrp_torch.operators.canvas import Canvas
from rlrp_torch.operators.kernels import named_kernel
from rlrp_torch.wrappers.tiles import Tiled

KERNEL = torch.tensor([[0.4, 0.2, 0.1, 0.0], [0.1, 0.1, 0.05, 0.05]], dtype=torch.float64)


def free(kernel=KERNEL):
    return rl.Blur(kernel, boundary="free")


def test_the_frame_sees_the_valid_convolution_of_the_canvas():
    known = torch.rand(6, 7) < 0.7
    operator = rl.Compose(free(), rl.Mask(known))
    canvas, scene = Canvas.needed_by(operator), torch.rand(1, 1, 7, 10, dtype=torch.float64)
    _, widened = canvas.problem(torch.zeros(1, 1, 6, 7), operator)
    expected = torch.from_numpy(scipy.signal.convolve2d(scene[0, 0], KERNEL, "valid")) * known
    torch.testing.assert_close(widened.A(scene)[0, 0], canvas.pad(expected))
    inner = (..., slice(1, -1), slice(2, -2))  # No shift against the other boundaries.
    torch.testing.assert_close(operator.A(canvas.crop(scene))[0, 0][inner], expected[inner])


@pytest.mark.parametrize("solver", [rl.PPS, rl.PDHG])
def test_both_solvers_find_the_optimum_of_the_valid_convolution(solver):
    observed, tau, mu = torch.rand(5, 6, dtype=torch.float64), 0.02, 0.05
    u, v = cp.Variable((6, 9)), cp.Variable((6, 9))
    seen = sum(w * (u + v)[1 - i : 6 - i, 3 - j : 9 - j] for (i, j), w in np.ndenumerate(KERNEL))
    down = cp.vstack([cp.diff(u, axis=0), np.zeros((1, 9))])
    across = cp.hstack([cp.diff(u, axis=1), np.zeros((6, 1))])
    variation = cp.sum(cp.norm(cp.vstack([down.flatten("C"), across.flatten("C")]), axis=0))
    fit = cp.sum_squares(seen - observed.numpy()) / 2
    optimum = cp.Problem(cp.Minimize(tau * variation + mu * cp.normNuc(v) + fit)).solve()
    parts = solver(tau, mu, loss="squared", tol=0, max_iter=400, history=True)(observed, free())
    assert parts.restored.shape == observed.shape
    assert float(parts.history.objective[-1]) == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize(
    "make",
    [
        Automatic,
        rl.pretrained,
        lambda: Tiled(Automatic(), size=44),
        lambda: rl.baselines.get("TV"),
    ],
)
def test_light_from_beyond_the_frame_no_longer_spoils_the_rim(make):
    rows, columns = torch.meshgrid(*2 * [torch.arange(64)], indexing="ij")
    scene = 0.2 + 0.6 * ((rows + 3) // 13 + (columns + 3) // 13).remainder(2)
    kernel, frame = named_kernel("motion:11:30"), (slice(8, -8), slice(8, -8))
    observed = rl.add_noise(rl.Blur(kernel).A(scene), "gaussian", 0.01, seed=0)[frame]
    rim = torch.ones(48, 48, dtype=torch.bool)
    rim[4:-4, 4:-4] = False

    def error(image):
        return (image - scene[frame])[rim].square().mean()

    with torch.no_grad():
        mirrored, freed = (make()(observed, b).restored for b in (rl.Blur(kernel), free(kernel)))
    assert error(freed) < min(error(observed), error(mirrored)) / 2


def test_a_warm_start_and_a_callback_meet_only_the_frame():
    image, shapes = noisy(), set()
    whole, half = (rl.PDHG(0.03, 0.5, 0.05, tol=0, max_iter=count) for count in (20, 10))
    first = half(image, free(), callback=lambda _, parts: shapes.add(parts.cartoon.shape))
    assert shapes == {(1, 1, 16, 16)}
    assert_same(half(image, free(), warm_start=first), whole(image, free()), 1e-5)


def test_a_kernel_is_learned_through_it():
    blur = free(torch.nn.Parameter(KERNEL.clone()))
    rl.UnrolledPDHG(2)(noisy(), blur).restored.square().sum().backward()
    assert blur.kernel.grad.abs().min() > 0


def test_any_operator_may_follow_it_but_not_precede_it():
    parts = rl.decompose(noisy(8), rl.Compose(free(), Halve()))
    assert parts.restored.shape == (16, 16)
    assert (Halve().A(free().A(parts.restored)[None]) - noisy(8)).abs().mean() < 0.1
    with pytest.raises(UnsupportedOperatorError, match="before a blur with a free boundary"):
        rl.decompose(noisy(8), rl.Compose(Halve(), free()))


def test_it_follows_the_images_device():
    parts = rl.UnrolledPDHG(2)(torch.empty(2, 3, 20, 21, device="meta"), free())
    assert parts.cartoon.is_meta
    assert parts.cartoon.shape == (2, 3, 20, 21)
