"""Bounds, the Poisson loss, and terms of one's own, in every form of a solver."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from examples import assert_same, operator_of, seen_through, striped
from reference import Model

import rlrp_torch as rl

SHAPE = (4, 6)
WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}
FOR_COUNTS = {"tau": 0.2, "mu": 0.6}
EXACT = {"stop": "gap", "tol": 1e-4, "max_iter": 20000}
pytestmark = pytest.mark.filterwarnings("error::rlrp_torch.ConvergenceWarning")
solvers = pytest.mark.parametrize("solver", [rl.PPS, rl.PDHG, rl.ADMM])


class Counts(Model):
    def misfit(self, image):
        seen, counted = self.phi @ image, self.observed > 0
        return cp.sum(cp.kl_div(self.observed[counted], seen[counted])) + cp.norm1(seen[~counted])

    def constraints(self, image):
        return [*super().constraints(image), self.phi @ image >= 0]


def counts(operator=None):
    return torch.poisson(seen_through(operator, 12 * striped(*SHAPE) ** 3))


def assert_certified(model, solve):
    """The optimum is reached, and no gap on the way is below the true error."""
    optimum = model.optimum()
    assert model.value(solve(**EXACT)) == pytest.approx(optimum, rel=1e-4)
    for iterations in (3, 30):
        early = solve(tol=0, max_iter=iterations)
        assert early.gap.item() >= model.value(early) / optimum - 1 - 1e-6


@pytest.mark.parametrize(
    ("solver", "kind"),
    [
        *((rl.PPS, kind) for kind in ("identity", "mask", "blur")),
        *((rl.PDHG, kind) for kind in ("identity", "other")),
        *((rl.ADMM, kind) for kind in ("identity", "mask after blur")),
    ],
)
def test_bounds_reach_the_optimum(solver, kind):
    operator = operator_of(kind, SHAPE)
    observed, bounds = seen_through(operator, striped(*SHAPE)), (0.4, 0.65)
    squared = solver is rl.PPS and operator is not None
    weights = WEIGHTS | ({"c": None} if squared else {})
    options = weights | {"bounds": bounds, "loss": "squared" if squared else "huber"}
    model = Model(observed, operator, **weights, shape=SHAPE, bounds=bounds)
    assert model.optimum() > 1.02 * Model(observed, operator, **weights, shape=SHAPE).optimum()
    assert_certified(model, lambda **stop: solver(**options, **stop)(observed, operator))


@pytest.mark.parametrize(
    ("solver", "kind", "bounds"),
    [
        (rl.PPS, "identity", None),
        (rl.PDHG, "mask", None),
        (rl.PDHG, "blur", (0, None)),
        (rl.ADMM, "identity", None),
        (rl.ADMM, "blur", None),
    ],
)
def test_counts_reach_the_optimum(solver, kind, bounds):
    operator = operator_of(kind, SHAPE)
    observed, options = counts(operator), FOR_COUNTS | {"loss": "poisson", "bounds": bounds}
    assert (observed == 0).any()
    model = Counts(observed, operator, **FOR_COUNTS, c=None, bounds=bounds)
    assert_certified(model, lambda **stop: solver(**options, **stop)(observed, operator))


def test_counts_ignore_c_scale_with_the_exposure_and_must_not_be_negative():
    observed, options = counts(), FOR_COUNTS | {"loss": "poisson", "tol": 0, "max_iter": 5}
    parts = rl.ADMM(**options)(observed)
    assert parts.restored.min() >= 0
    assert_same(rl.ADMM(**options, c=1e-3)(1e4 * observed).map(lambda x: x / 1e4), parts, 1e-9)
    with pytest.raises(ValueError, match="takes counts"):
        rl.ADMM(**options)(observed - 1)


class Rounded(rl.terms.Variation):
    """Huber's function of each difference, which is no norm."""

    def __init__(self):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(0.2))

    def value(self, field, tau):
        inner = field.abs().clamp_max(self.width)
        each = inner * (field.abs() - inner / 2) / self.width
        return (tau * each.sum(1)).sum((1, 2, 3), keepdim=True)

    def prox(self, field, threshold, work=None):
        threshold = threshold.unsqueeze(1)
        return field - threshold * (field / (self.width + threshold)).clamp(-1, 1)

    def dual_norm(self, field):
        return field.abs().amax(1)

    def conjugate(self, field, tau):
        return (self.width * field.square().sum(1) / (2 * tau)).sum((1, 2, 3), keepdim=True)


@solvers
@pytest.mark.parametrize("own", [False, True])
def test_other_penalties_of_the_gradient_reach_the_optimum(solver, own):
    class Other(Model):
        def roughness(self, u):
            steps = np.vstack(self.gradient) @ u
            return self.tau * cp.sum(cp.huber(steps, 0.2) / 0.4 if own else cp.abs(steps))

    observed, variation = striped(*SHAPE), Rounded() if own else "anisotropic"
    assert_certified(
        Other(observed, None, **WEIGHTS),
        lambda **stop: solver(**WEIGHTS, variation=variation, **stop)(observed),
    )


def test_a_penalty_of_ones_own_is_trained():
    variation = Rounded()
    network = rl.UnrolledPDHG(3, **WEIGHTS, variation=variation)
    network(striped(*SHAPE)).cartoon.square().sum().backward()
    assert any(each is variation.width for each in network.parameters())
    assert variation.width.grad != 0


def test_a_loss_is_given_the_observation_and_may_hold_data_for_each_image():
    class Weighted(rl.terms.Loss):
        def __init__(self, gains):
            self.gains = gains

        def value(self, residual, c, observed):
            return self.gains * observed * residual.square() / 2

        def prox(self, point, step, c, observed):
            return point / (1 + step * self.gains * observed)

    class Reference(Model):
        def misfit(self, image):
            return 3 * self.observed @ cp.square(image - self.observed) / 2

    images = torch.stack([torch.ones(SHAPE), striped(*SHAPE)])[:, None]
    loss = Weighted(torch.tensor([1.0, 3.0]).view(2, 1, 1, 1))
    parts = rl.PDHG(**WEIGHTS, loss=loss, tol=1e-7)(images)
    assert parts.iterations[0] + 8 < parts.iterations[1]
    model = Reference(images[1, 0], None, **WEIGHTS)
    assert model.value(parts.map(lambda x: x[1])) == pytest.approx(model.optimum(), rel=1e-4)


@solvers
def test_the_sum_is_within_bounds_exactly_however_early_it_stops(solver):
    images, seen = 3 * torch.randn(2, 1, 24, 24), []
    low, high = -0.1 - torch.rand(24, 24), torch.tensor([0.3, 0.7])
    solve = solver(0.5, 0.5, 1.0, bounds=(low, high), tol=0, max_iter=4)
    seen.append(solve(images, callback=lambda _, parts: seen.append(parts)))
    for parts in seen:
        assert torch.equal(parts.restored, parts.cartoon + parts.texture)
        assert ((parts.restored >= low) & (parts.restored <= high.view(2, 1, 1, 1))).all()
    assert seen[-1].texture.abs().max() > 0.1


@pytest.mark.parametrize("solver", [rl.PDHG, rl.ADMM])
def test_an_image_with_infinite_bounds_is_solved_as_without_any(solver):
    blur, images = rl.Blur(torch.ones(3, 3) / 9, boundary="free"), torch.randn(2, 1, 8, 8).double()
    low = torch.tensor([0, -math.inf]).view(2, 1, 1, 1).expand(2, 1, 8, 8)
    options = WEIGHTS | {"tol": 0, "max_iter": 20}
    both = solver(**options, bounds=(low, None))(images, blur)
    for index, bounds in enumerate([(0, None), None]):
        alone = solver(**options, bounds=bounds)(images[index], blur)
        assert_same(both.map(lambda x, index=index: x[index]), alone, 1e-9)


def test_clipped_highlights_and_bounds_have_a_gap_together():
    class Clipped(Model):
        def misfit(self, image):
            residual = self.phi @ image - self.observed
            over = cp.multiply(self.observed < 0.7, cp.pos(residual))
            return cp.sum(cp.huber(over, self.c) + cp.huber(cp.pos(-residual), self.c)) / 2

    blur = operator_of("blur", SHAPE)
    observed = (2 * seen_through(blur, striped(*SHAPE)) - 0.6).clamp_max(0.7)
    options = WEIGHTS | {"clip": (-math.inf, 0.7), "bounds": (0, None)}
    assert_certified(
        Clipped(observed, blur, **WEIGHTS, bounds=(0, None)),
        lambda **stop: rl.ADMM(**options, **stop)(observed, blur),
    )


def test_a_clipped_light_is_found_in_few_iterations():
    scene, blur = 0.3 * striped(24, 24), rl.Blur(rl.blur_kernel("gaussian:1.5"))
    scene[10:14, 10:14] = 8
    solver = rl.ADMM(3e-4, 3e-3, 0.02, clip=(-math.inf, 1), bounds=(0, None), tol=0, max_iter=60)
    assert solver(blur.A(scene).clamp_max(1), blur).restored[10:14, 10:14].mean() > 4


@pytest.mark.parametrize("name", ["PPS", "PDHG", "ADMM"])
def test_layers_and_unrolled_solvers_are_the_classical_iterations(name, tmp_path):
    observed = counts()
    options = FOR_COUNTS | {"loss": "poisson", "bounds": (0.5, 4), "variation": "anisotropic"}
    classical = getattr(rl, name)(**options, tol=0, max_iter=5)(observed)
    rl.save_model(getattr(rl, f"Unrolled{name}")(5, **options, c=1), tmp_path / "net.safetensors")
    assert_same(rl.load_model(tmp_path / "net.safetensors")(observed), classical, 1e-6)
    layer = getattr(rl, f"{name}Layer")(**options)
    state = layer.start(observed)
    for _ in range(5):
        state = layer(state)
        assert 0.5 <= state.restored.min() <= state.restored.max() <= 4
    assert_same(state, classical, 1e-6)
    optimum = getattr(rl, name)(**options, **EXACT)(observed).restored
    torch.testing.assert_close(state.finish(tol=1e-4).restored, optimum, atol=0.02, rtol=0)
    assert getattr(rl, f"{name}Layer")()(state).restored.isfinite().all()


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("PPS", {"bounds": (0.25, None)}),
        ("PDHG", {"variation": "anisotropic", "bounds": (0.25, None)}),
        ("ADMM", {"loss": "poisson", "bounds": (None, 0.7)}),
    ],
)
def test_implicit_gradients_match_finite_differences(name, terms):
    observed, probe = striped(*SHAPE), torch.randn(SHAPE).double()
    options = WEIGHTS | terms | {"c": 1.0, "tol": 1e-8, "max_iter": 20000}
    model = getattr(rl, f"Implicit{name}")(**options, backward_iter=150).double()
    (model(observed).restored * probe).sum().backward()
    up, down = (
        (getattr(rl, name)(**options | {"mu": 0.15 * factor})(observed).restored * probe).sum()
        for factor in (1.0001, 0.9999)
    )
    assert model.log_mu.grad.item() == pytest.approx((up - down).item() / 2e-4, rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": 0}, "low, high"),
        ({"bounds": (1, 0)}, "low ≤ high"),
        ({"bounds": (math.nan, None)}, "NaN"),
        ({"variation": torch.nn.Identity()}, "rl.terms.Variation"),
    ],
)
def test_bad_terms_are_refused(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        rl.ADMM(**WEIGHTS, **options)
