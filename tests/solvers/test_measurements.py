"""Measurements of any shape, and complex values."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from examples import Halve, assert_same, scene, striped
from reference import Model, differences

import rlrp_torch as rl
from rlrp_torch.operators.measurements import probed_form

SHAPE = (4, 5)
WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}
BRIEF = {"tol": 0, "max_iter": 3}
pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")


class Matrix:
    """Random projections. It takes only a batch of its own shape and type."""

    def __init__(self, kind, data=(14,), shape=SHAPE):
        self.kind, self.data, self.shape = kind, data, shape
        dtype = torch.float64 if kind == "real" else torch.complex128
        self.matrix = torch.randn(int(np.prod(data)), int(np.prod(shape)), dtype=dtype) / 4

    def A(self, x):
        return torch.einsum("mp,np->nm", self.matrix, x.flatten(1).to(self.matrix)).unflatten(
            1, self.data
        )

    def A_adjoint(self, y):
        assert y.shape[1:] == self.data
        x = (y.flatten(1) @ self.matrix.conj()).view(len(y), 1, *self.shape)
        return x if self.kind == "complex images" else x.real

    def seen(self, count=1):
        images = torch.stack([striped(*self.shape) for _ in range(count)])[:, None]
        exact = self.A(images * (0.6 + 0.8j if self.kind == "complex images" else 1))
        return exact + 0.1 * torch.randn_like(exact)


class Spectrum:
    """Some columns of a real image's spectrum, in a unit of its own."""

    def __init__(self, side, gain=1.0):
        self.kept = (torch.arange(side) % 4 == 0) | (torch.fft.fftfreq(side).abs() < 0.1)
        self.gain = gain

    def A(self, x):
        return self.gain * self.kept * torch.fft.fft2(x, norm="ortho")

    def A_adjoint(self, y):
        return self.gain * torch.fft.ifft2(self.kept * y, norm="ortho").real


def objective(matrix, observed, u, v):
    """u and v have a row for the real part and, if the image is complex, one for the other."""
    tau, mu, c = WEIGHTS.values()
    steps = cp.vstack([u @ along.T for along in differences(SHAPE, "reflect")])
    stacked = cp.hstack([cp.reshape(row, SHAPE, order="C") for row in v])
    image, phases = u + v, (1, 1j)[: u.shape[0]]
    parts = [
        sum(part(phase * matrix) @ image[row] for row, phase in enumerate(phases)) - part(observed)
        for part in (np.real, np.imag)
    ]
    misfit = cp.sum(cp.huber(cp.norm(cp.vstack(parts), axis=0), c)) / 2
    return tau * cp.sum(cp.norm(steps, axis=0)) + mu * cp.normNuc(stacked) + misfit


def assert_certified(solve, matrix, observed):
    late = solve(stop="gap", tol=1e-4, max_iter=5000)
    rows, data = 1 + late.cartoon.is_complex(), (matrix.numpy(), observed.flatten().numpy())

    def value(parts):
        pairs = (
            np.stack([x.real, x.imag])[:rows]
            for x in (parts.cartoon.numpy(), parts.texture.numpy())
        )
        return objective(*data, *(cp.Constant(x.reshape(rows, -1)) for x in pairs)).value

    unknown = (cp.Variable((rows, matrix.shape[1])) for _ in range(2))
    optimum = cp.Problem(cp.Minimize(objective(*data, *unknown))).solve(cp.CLARABEL)
    assert value(late) == pytest.approx(optimum, rel=1e-4)
    early = solve(tol=0, max_iter=15)
    assert early.gap.item() >= value(early) / optimum - 1


@pytest.mark.parametrize(
    ("solver", "kind", "data"),
    [
        (rl.ADMM, "real", (14,)),
        (rl.PDHG, "complex data", (2, 1, 2, 3)),
        (rl.ADMM, "complex images", (3, 5)),
    ],
)
def test_measurements_reach_the_optimum_with_a_true_gap(solver, kind, data):
    operator = Matrix(kind, data)
    observed = operator.seen()
    assert_certified(
        lambda **stop: solver(**WEIGHTS, **stop)(observed, operator), operator.matrix, observed
    )
    parts = solver(**WEIGHTS, **BRIEF)(observed, operator)
    torch.testing.assert_close(parts.residual, observed - operator.A(parts.restored))


@pytest.mark.parametrize("solver", [rl.PPS, rl.ADMM])
def test_a_complex_picture_reaches_the_optimum(solver):
    known = torch.rand(SHAPE) < (0.8 if solver is rl.ADMM else 1)
    mask = rl.Mask(known) if solver is rl.ADMM else None
    observed = known * torch.complex(striped(*SHAPE), striped(*SHAPE).flip(1))
    matrix = torch.diag(known.flatten()).double()
    assert_certified(lambda **stop: solver(**WEIGHTS, **stop)(observed, mask), matrix, observed)


def test_the_gap_is_finite_where_one_measurement_holds_the_mean():
    spectrum, images = Spectrum(8), torch.rand(8, 1, 8, 8)
    assert rl.ADMM(**WEIGHTS, tol=0, max_iter=30)(spectrum.A(images), spectrum).gap.max() < 0.5


def test_counts_may_be_vectors():
    class Counts(Model):
        def misfit(self, image):
            return cp.sum(cp.kl_div(self.observed, self.phi @ image))

    operator = Matrix("real")
    operator.matrix = 20 * operator.matrix.abs()
    observed, options = torch.poisson(operator.seen().abs()), {"bounds": (0, None)}
    solver = rl.ADMM(0.5, 1.5, loss="poisson", **options, stop="gap", tol=1e-3, max_iter=5000)
    model = Counts(observed, operator, 0.5, 1.5, None, shape=SHAPE, **options)
    assert model.value(solver(observed, operator)) == pytest.approx(model.optimum(), rel=1e-3)


def test_no_phase_is_preferred_under_a_free_blur_for_each_channel():
    image, turn = torch.randn(2, 6, 7, dtype=torch.complex128), 0.6 + 0.8j
    blur = rl.Blur(torch.rand(2, 3, 3) / 4, boundary="free")
    solver = rl.ADMM(0.05, 0.2, 0.5, penalties=(1, 1, 1), start="paper", **BRIEF)
    parts = solver(image, blur)
    assert_same(solver(turn * image, blur), parts.map(lambda x: turn * x), 1e-9)
    torch.testing.assert_close(parts.residual, image - blur.A(parts.restored))


@pytest.mark.parametrize(
    ("name", "kind"), [("PDHG", "real"), ("ADMM", "complex data"), ("PDHG", "complex images")]
)
def test_layers_are_the_iterations_and_have_true_gradients(name, kind):
    operator = Matrix(kind)
    observed = operator.seen(2)
    classical = getattr(rl, name)(**WEIGHTS, **BRIEF)(observed, operator)
    layer = getattr(rl, f"{name}Layer")(**WEIGHTS)
    state = layer(layer(layer(layer.start(observed, operator))))
    assert_same(state, classical, 1e-5)
    torch.testing.assert_close(state.residual, observed - state.operator.A(state.restored))
    assert (state.finish(tol=0.05).gap < 0.05).all()
    network = getattr(rl, f"Unrolled{name}")(3, **WEIGHTS)
    assert_same(network(observed, operator), classical, 1e-5)
    assert torch.autograd.gradcheck(
        lambda y: network(y, operator).restored, observed.requires_grad_(), fast_mode=True
    )


def test_implicit_gradients_match_finite_differences():
    operator = Matrix("complex images", (24,))
    observed, options = operator.seen(), WEIGHTS | {"c": 1.0, "tol": 1e-8, "max_iter": 5000}
    model = rl.ImplicitADMM(**options, backward_iter=150).double()
    model(observed, operator).restored.abs().square().sum().backward()
    up, down = (
        rl.ADMM(**options | {"tau": 0.05 * factor})(observed, operator)
        .restored.abs()
        .square()
        .sum()
        for factor in (1.0001, 0.9999)
    )
    assert model.log_tau.grad.item() == pytest.approx((up - down).item() / 2e-4, rel=0.01)


@pytest.mark.parametrize("gain", [1.0, 300.0])
def test_the_noise_of_a_spectrum_is_found_in_any_unit_and_sets_the_weights(gain):
    clean, operator = scene(32)[0][None, None], Spectrum(32, gain)
    noise = 0.04 * gain * torch.complex(*torch.randn(2, 1, 1, 32, 32))
    observed = operator.A(clean) + operator.kept * noise
    plain = rl.psnr(clean, operator.A_adjoint(observed) / gain**2)
    parts = rl.decompose(observed, operator)
    assert parts.noise.item() == pytest.approx(0.04 * gain, rel=0.2)
    assert rl.estimate_noise(observed, operator).level.item() == parts.noise.item()
    assert rl.psnr(clean, parts.restored) > plain + 5
    unrolled = rl.UnrolledADMM(8)(observed, operator, noise=0.04 * gain)
    assert rl.psnr(clean, unrolled.restored) > plain + 4


def test_a_volume_may_be_measured():
    operator = Matrix("complex data", (40,), (2, 4, 5))
    volume = torch.full((2, 1, 2, 4, 5), 0.3).double()
    volume[..., 2:] = 0.8
    restored = rl.UnrolledADMM(8)(operator.A(volume), operator, noise=0).restored
    assert (restored - volume).abs().mean() < 0.02


def test_other_methods_take_a_complex_picture_as_two_channels():
    image = torch.randn(8, 8, dtype=torch.complex64)
    for method in (rl.baselines.Median(), rl.decompose):
        pairs = method(torch.stack([image.real, image.imag])).restored
        torch.testing.assert_close(method(image).restored, torch.complex(*pairs))


def test_local_means_are_pictures_and_sums_along_lines_are_not():
    class Sums:
        def A(self, x):
            return torch.stack([x.sum(-1), x.sum(-2)], -1)

        def A_adjoint(self, y):
            return y[..., 0, None] + y[..., None, :, 1]

    assert probed_form(Halve(), torch.zeros(1, 1, 2, 2)).picture
    wide = rl.Blur(torch.ones(9, 9), boundary="periodic")
    assert probed_form(rl.Compose(wide, Halve()), torch.zeros(1, 1, 14, 14)).picture
    assert not probed_form(Sums(), torch.zeros(1, 1, 16, 2)).picture


@pytest.mark.parametrize("kind", ["complex data", "complex images"])
def test_a_complex_adjoint_is_checked_with_its_conjugate(kind):
    operator, image = Matrix(kind), torch.rand(SHAPE).double()
    assert rl.check_adjoint(operator, image) < 1e-12
    right = operator.A_adjoint
    operator.A_adjoint = lambda y: right(y.conj())
    with pytest.raises(ValueError, match="not the adjoint"):
        rl.check_adjoint(operator, image)


def test_what_complex_values_and_measurements_cannot_have_is_refused():
    image, operator = torch.randn(8, 8, dtype=torch.complex64), Matrix("real")
    for options in ({"bounds": (0, 1)}, {"clip": (0, 1)}, {"loss": "poisson"}):
        with pytest.raises(ValueError, match="complex"):
            rl.ADMM(**WEIGHTS, **options)(image)
    with pytest.raises(rl.baselines.UnsupportedOperatorError, match="shaped like images"):
        rl.pretrained()(operator.seen(), operator)
    with pytest.raises(ValueError, match=r"must map a batch"):
        rl.ADMM(**WEIGHTS)(operator.seen()[0], operator)
