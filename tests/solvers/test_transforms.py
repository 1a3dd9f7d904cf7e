"""Networks under second derivatives, `torch.func` and the compiler."""

import shutil

import pytest
import torch
from examples import assert_same, noisy, operator_of, seen_through, striped

import rlrp_torch as rl

WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}


def gradient(model, image, operator=None):
    loss = model(image, operator).texture.square().sum()
    return torch.autograd.grad(loss, image, create_graph=True)[0]


@pytest.mark.parametrize("prior", ["global", "blocks", "patches"])
def test_matrix_products_give_what_a_factorisation_gives(prior):
    exact, products = (rl.UnrolledPPS(3, prior=prior, svd=svd) for svd in ("full", "matmul"))
    assert_same(products(noisy()), exact(noisy()), 1e-4)


@pytest.mark.parametrize(
    ("network", "kind"),
    [(rl.UnrolledPPS, "identity"), (rl.UnrolledPDHG, "mask"), (rl.UnrolledADMM, "blur")],
)
def test_a_hessian_vector_product_matches_finite_differences(network, kind):
    model, operator = network(4, **WEIGHTS, svd="matmul"), operator_of(kind, (6, 7))
    image = seen_through(operator, striped(6, 7)).requires_grad_()
    step = 1e-6 * torch.randn_like(image)
    (product,) = torch.autograd.grad(gradient(model, image, operator), image, step)
    ahead, behind = (gradient(model, image + sign * step, operator) for sign in (1, -1))
    assert (product - (ahead - behind) / 2).norm() < 1e-3 * product.norm()


@pytest.mark.parametrize(
    "make",
    [
        lambda: rl.UnrolledPPS(3, **WEIGHTS),
        lambda: rl.UnrolledPPS(3, **WEIGHTS, svd="full"),
        lambda: rl.UnrolledPPS(2, **WEIGHTS, prior="patches"),
        lambda: rl.ImplicitPPS(**WEIGHTS, tol=1e-2, backward_iter=2, svd="matmul"),
    ],
)
def test_other_routes_refuse_a_second_derivative(make):
    image = striped(6, 7).requires_grad_()
    first = gradient(make(), image)
    with pytest.raises(RuntimeError, match='svd="matmul"'):
        torch.autograd.grad(first.sum(), image)


def test_vmap_and_jvp():
    model = rl.UnrolledPPS(3, **WEIGHTS, svd="matmul")
    images = torch.stack([striped(6, 7), striped(6, 7)])

    def restore(image):
        return model(image).restored

    torch.testing.assert_close(torch.vmap(restore)(images), restore(images[:, None])[:, 0])
    image, step = images[0], 1e-7 * images[1]
    expected = (restore(image + step) - restore(image - step)) / 2
    torch.testing.assert_close(
        torch.func.jvp(restore, (image,), (step,))[1], expected, atol=1e-11, rtol=0
    )
    with pytest.raises(NotImplementedError, match='svd="matmul"'):
        torch.func.jvp(lambda x: rl.UnrolledPPS(2)(x).restored, (image,), (step,))


@pytest.mark.parametrize(
    ("backend", "options"),
    [("aot_eager", {}), ("inductor", WEIGHTS)],
    ids=["with the noise estimate", "inductor"],
)
def test_a_network_compiles_as_one_graph(backend, options):
    if backend == "inductor" and not shutil.which("c++"):
        pytest.skip("Inductor needs a C++ compiler")
    torch.compiler.reset()
    model, found = rl.UnrolledPPS(1, **options, svd="matmul"), []
    for call in (model, torch.compile(model, fullgraph=True, backend=backend)):
        loss = call(noisy()).restored.square().sum()
        found.append((loss, torch.autograd.grad(loss, [model[0].log_tau, model[0].log_mu])))
    torch.testing.assert_close(*found, rtol=2e-3, atol=1e-5)


def test_every_parameter_gets_a_gradient_as_ddp_demands():
    model = rl.UnrolledPDHG(2, loss="squared")
    model(noisy()).restored.sum().backward()
    assert all(parameter.grad is not None for parameter in model.parameters())
