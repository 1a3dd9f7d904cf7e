import pytest
import torch
from examples import assert_same, degenerate, noisy, operator_of, seen_through, striped

import rlrp_torch as rl

WEIGHTS = {"tau": 0.05, "mu": 0.2, "c": 0.12}
TIGHT = {"tol": 1e-9, "max_iter": 20000}


@pytest.mark.parametrize(
    ("implicit", "solver", "kind"),
    [
        (rl.ImplicitPPS, rl.PPS, "identity"),
        (rl.ImplicitPDHG, rl.PDHG, "mask"),
        (rl.ImplicitADMM, rl.ADMM, "blur"),
    ],
)
def test_gradients_match_finite_differences_of_the_classical_solver(implicit, solver, kind):
    operator = operator_of(kind, (8, 6))
    observed = seen_through(operator, striped(8, 6))
    probe, direction = torch.randn(2, 8, 6).double()

    def loss(image=observed, **changes):
        return (solver(**WEIGHTS | changes, **TIGHT)(image, operator).restored * probe).sum().item()

    model, image = implicit(**WEIGHTS, **TIGHT, backward_iter=1500).double(), observed.clone()
    (model(image.requires_grad_(), operator).restored * probe).sum().backward()
    step = 1e-4
    for name, weight in WEIGHTS.items():
        up, down = (loss(**{name: weight * (1 + sign * step)}) for sign in (1, -1))
        found = getattr(model, f"log_{name}").grad.item()
        assert found == pytest.approx((up - down) / (2 * step), rel=0.01, abs=1e-4)
    up, down = (loss(observed + sign * 1e-5 * direction) for sign in (1, -1))
    assert (image.grad * direction).sum().item() == pytest.approx((up - down) / 2e-5, rel=0.01)


def test_the_result_is_the_classical_solvers():
    assert_same(rl.ImplicitPPS(**WEIGHTS)(noisy()), rl.PPS(**WEIGHTS)(noisy()), 1e-6)


def test_the_graph_does_not_grow_with_the_iterations():
    def saved(iterations):
        tensors = []
        with torch.autograd.graph.saved_tensors_hooks(tensors.append, lambda _: None):
            rl.ImplicitPPS(tol=0, max_iter=iterations)(noisy())
        return len(tensors)

    assert saved(5) == saved(50) > 0


@pytest.mark.parametrize("implicit", [rl.ImplicitPPS, rl.ImplicitPDHG])
def test_degenerate_images_have_finite_gradients(implicit):
    model, images = implicit(tol=1e-3, backward_iter=20), degenerate().requires_grad_()
    model(images).cartoon.square().sum().backward()
    assert all(each.grad.isfinite().all() for each in (images, *model.parameters()))


@pytest.mark.parametrize(
    ("options", "cause"), [({"loss": "cauchy"}, "convex"), ({"learn": ["steps"]}, "steps")]
)
def test_what_has_no_implicit_gradient_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        rl.ImplicitPPS(**options)
