"""Volumes, against CVXPY and SciPy."""

import numpy as np
import pytest
import torch
from examples import assert_same, striped
from reference import Model, differences, matrix_of
from scipy import ndimage

import rlrp_torch as rl
from rlrp_torch.operators import LaplaceSolver
from rlrp_torch.operators.fourier import FourierFilter
from rlrp_torch.operators.power import power_bound

SHAPE, SPACING = (3, 4, 4), (2.0, 1.0, 1.25)
WEIGHTS = {"tau": 0.04, "mu": 0.12, "c": 0.08}
BRIEF = {"tol": 0, "max_iter": 4}
pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")
boundaries = pytest.mark.parametrize("boundary", ["reflect", "periodic"])


def volume(shape=SHAPE):
    return torch.stack([(1 + 0.2 * z) * striped(*shape[1:]) for z in range(shape[0])])[None, None]


def operator_of(kind, boundary="reflect"):
    kernel, mask = torch.rand(2, 3, 2).double(), rl.Mask(torch.rand(SHAPE) < 0.7)
    blur = rl.Blur(kernel / kernel.sum(), boundary=boundary)
    return {"identity": None, "mask": mask, "blur": blur, "both": rl.Compose(blur, mask)}[kind]


@pytest.mark.parametrize(
    ("solver", "kind", "boundary", "options"),
    [
        (rl.PPS, "identity", "reflect", {"spacing": SPACING}),
        (rl.PPS, "identity", "periodic", {"bounds": (0.3, None)}),
        (rl.PDHG, "both", "reflect", {"spacing": SPACING}),
        (rl.ADMM, "mask", "reflect", {}),
        (rl.ADMM, "blur", "periodic", {"spacing": SPACING}),
        (rl.ADMM, "both", "reflect", {"spacing": SPACING}),
    ],
)
def test_a_volume_reaches_the_optimum_with_a_true_gap(solver, kind, boundary, options):
    operator, tau = operator_of(kind, boundary), 0.02 + 0.04 * torch.rand(SHAPE).double()
    observed = volume() if operator is None else operator.A(volume())
    options = options | {"boundary": boundary}
    model = Model(observed[0, 0], operator, tau.numpy(), 0.12, 0.08, **options)
    optimum, c = model.optimum(), torch.full(SHAPE, 0.08)
    late = solver(tau, 0.12, c, **options, stop="gap", tol=1e-4, max_iter=5000)(observed, operator)
    assert late.texture.abs().max() > 0.05
    assert model.value(late) == pytest.approx(optimum, rel=1e-4)
    early = solver(tau, 0.12, c, **options, tol=0, max_iter=10)(observed, operator)
    assert early.gap.item() >= model.value(early) / optimum - 1


@boundaries
@pytest.mark.parametrize("taps", [(3, 2, 1), (4, 5, 3)])
def test_the_blur_is_scipys_and_within_its_bound(boundary, taps):
    shape, kernel = (4, 5, 3), torch.rand(taps).double()
    kernel[0] = 0
    blur, x = rl.Blur(kernel, boundary=boundary), volume(shape)
    mode = "wrap" if boundary == "periodic" else "reflect"
    np.testing.assert_allclose(blur.A(x)[0, 0], ndimage.convolve(x[0, 0], kernel, mode=mode))
    assert rl.check_adjoint(blur, x) < 1e-10
    bound, basis = power_bound(blur, x, boundary), torch.eye(60).double().view(60, 1, *shape)
    phi = torch.from_numpy(matrix_of(blur, shape))
    weights = 1 if bound.weights is None else bound.weights.view(60, 1)
    room = FourierFilter(basis, bound.basis, [bound.gain])(basis).flatten(1) - phi.T @ (
        weights * phi
    )
    assert torch.linalg.eigvalsh(room).min() > -1e-9
    assert boundary == "reflect" or room.abs().max() < 1e-9


@boundaries
@pytest.mark.parametrize("by_fft", [False, True])
def test_the_laplace_solve_is_exact(boundary, by_fft, monkeypatch):
    for name in ("_MATRIX_SIDE", "_MATRIX_DEPTH") if by_fft else ():
        monkeypatch.setattr(f"rlrp_torch.operators.fourier.{name}", 0)
    rhs, grad = volume((5, 3, 4)), np.vstack(differences((5, 3, 4), boundary, SPACING))
    found = LaplaceSolver(rhs, boundary, SPACING)(rhs).flatten().numpy()
    np.testing.assert_allclose(found + grad.T @ grad @ found, rhs.flatten())


def test_the_prior_is_the_same_by_fft(monkeypatch):
    texture, threshold = volume(), torch.tensor(0.3).double()
    expected, _ = rl.terms.LowRank().prox(texture, threshold)
    monkeypatch.setattr("rlrp_torch.operators.fourier._MATRIX_DEPTH", 0)
    torch.testing.assert_close(rl.terms.LowRank().prox(texture, threshold)[0], expected)


@pytest.mark.parametrize("colour", ["separate", "coupled"])
@pytest.mark.parametrize("prior", ["global", "blocks", "patches", "stripes"])
def test_a_volume_of_one_slice_is_an_image(prior, colour):
    images = torch.rand(2, 3, 6, 8).double()
    solver = rl.PPS(**WEIGHTS, beta=1.0, prior=prior, colour=colour, **BRIEF)
    assert_same(solver(images[:, :, None]).map(lambda x: x[:, :, 0]), solver(images), 1e-9)


def test_volumes_stop_on_their_own_under_a_mask_and_a_kernel_for_each_channel(route):
    volumes = torch.rand(2, 2, *SHAPE).double() * torch.tensor([0.02, 1]).view(2, 1, 1, 1, 1)
    kernels = 0.1 + 0.1 * torch.rand(2, 2, 2, 2)
    operator = rl.Compose(rl.Blur(kernels), rl.Mask(torch.rand(2, *SHAPE) < 0.8))
    solver = rl.ADMM(**WEIGHTS, colour="coupled", tol=1e-3)
    both = solver(volumes, operator)
    assert both.iterations[0] != both.iterations[1]
    for index in (0, 1):
        alone = solver(volumes[[index]], operator)
        assert_same(both.map(lambda x, index=index: x[[index]]), alone, 1e-9)


def test_a_free_boundary_has_a_rim_in_depth_too():
    scene, kernel = volume((5, 6, 4)), torch.rand(3, 3, 1).double() / 4
    observed, tau = rl.Blur(kernel).A(scene)[:, :, 1:-1, 1:-1], torch.full(SHAPE, 0.04)
    free = rl.ADMM(tau, 0.12, 0.08, **BRIEF)(observed, rl.Blur(kernel, boundary="free"))
    padded = torch.nn.functional.pad(observed, (0, 0, 1, 1, 1, 1))
    whole = rl.ADMM(**WEIGHTS, **BRIEF)(padded, rl.Compose(rl.Blur(kernel), rl.Mask(padded != 0)))
    assert_same(free, whole.map(lambda x: x[:, :, 1:-1, 1:-1]), 1e-6)


@pytest.mark.parametrize(
    ("name", "kind"), [("PPS", "identity"), ("PDHG", "mask"), ("ADMM", "blur")]
)
def test_layers_are_the_iterations_and_have_true_gradients(name, kind):
    observed, operator, options = volume(), operator_of(kind), WEIGHTS | {"spacing": SPACING}
    classical = getattr(rl, name)(**options, **BRIEF)(observed, operator)
    layer = getattr(rl, f"{name}Layer")(**options)
    state = layer(layer(layer(layer(layer.start(observed, operator)))))
    assert_same(state, classical, 1e-6)
    assert state.finish(tol=1e-2).gap < 1e-2
    network = getattr(rl, f"Unrolled{name}")(4, **options)
    assert_same(network(observed, operator), classical, 1e-6)
    assert torch.autograd.gradcheck(
        lambda x: network(x, operator).texture, observed.requires_grad_(), fast_mode=True
    )


def test_implicit_gradients_match_finite_differences():
    observed, probe = volume(), torch.randn(SHAPE).double()
    options = WEIGHTS | {"c": 1.0, "spacing": SPACING, "tol": 1e-8, "max_iter": 5000}
    model = rl.ImplicitADMM(**options, backward_iter=150).double()
    (model(observed).restored * probe).sum().backward()
    up, down = (
        (rl.ADMM(**options | {"mu": 0.12 * factor})(observed).restored * probe).sum()
        for factor in (1.0001, 0.9999)
    )
    assert model.log_mu.grad.item() == pytest.approx((up - down).item() / 2e-4, rel=0.01)


def test_weights_follow_the_noise_also_where_a_slice_is_missing():
    clean = torch.full((1, 1, 4, 32, 32), 0.3)
    clean[..., 16:] = 0.7
    known = torch.ones(4, 32, 32, dtype=torch.bool)
    known[2] = False
    predictor = torch.nn.Conv3d(1, 3, 1)
    torch.nn.init.zeros_(predictor.weight), torch.nn.init.zeros_(predictor.bias)
    network = rl.UnrolledADMM(10, predictor=predictor)
    parts = network(clean + 0.1 * torch.randn_like(clean), rl.Mask(known))
    assert parts.noise.item() == pytest.approx(0.1, rel=0.2)
    assert (parts.restored - clean)[:, :, 2].std() < 0.04


def test_what_does_not_fit_a_volume_is_refused():
    with pytest.raises(ValueError, match=r"volume\[None, None\]"):
        rl.ADMM(**WEIGHTS, spacing=SPACING)(torch.rand(8, 8, 8))
    with pytest.raises(ValueError, match="positive number for each axis"):
        rl.ADMM(**WEIGHTS, spacing=(0, 1, 1))
    with pytest.raises(ValueError, match="no volume"):
        rl.baselines.Median()(volume())
    with pytest.raises(ValueError, match="all zeros"):
        rl.Blur(torch.tensor([1.0, 0, 1]).view(3, 1, 1)).A(torch.rand(3, 8, 8))
