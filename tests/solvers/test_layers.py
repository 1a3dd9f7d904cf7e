import dataclasses
import math
from unittest import mock

import pytest
import torch
from examples import OPERATORS, assert_same, noisy, operator_of, seen_through, striped
from torch import nn
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint

import rlrp_torch as rl

WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}
EVERYTHING = ("tau", "mu", "c", "steps")
SOLVERS = {rl.PPSLayer: rl.PPS, rl.PDHGLayer: rl.PDHG, rl.ADMMLayer: rl.ADMM}
kinds = pytest.mark.parametrize("kind", SOLVERS)


def run(layer, state, count, **weights):
    for _ in range(count):
        state = layer(state, **weights)
    return state


class Network(rl.Method):
    def __init__(self, kind=rl.PDHGLayer, depth=3, **options):
        super().__init__()
        self.layers = nn.Sequential(*(kind(**WEIGHTS | options) for _ in range(depth)))

    def split(self, observed, operator):
        return self.layers(self.layers[0].start(observed, operator))


@pytest.mark.parametrize(
    ("kind", "seen", "options"),
    [
        (rl.PPSLayer, "identity", {}),
        (rl.PPSLayer, "identity", {"beta": 0.8, "gamma": 1.3, "start": "paper"}),
        (rl.PPSLayer, "identity", {"mu": math.inf, "clip": (0.2, 0.9), "colour": "coupled"}),
        (rl.PPSLayer, "mask", {"loss": "squared", "c": math.inf}),
        *((kind, seen, {}) for kind in (rl.PDHGLayer, rl.ADMMLayer) for seen in OPERATORS),
        (rl.PDHGLayer, "blur", {"sigma": 0.3, "boundary": "periodic", "prior": "blocks"}),
        (rl.ADMMLayer, "mask", {"penalties": (1, 0.3, 2), "gamma": 1.2}),
    ],
)
def test_untrained_layers_are_the_classical_iterations(kind, seen, options):
    operator = operator_of(seen, (10, 12))
    observed = seen_through(operator, striped(10, 12))
    layers = Network(kind, 6, **options).layers
    state = layers(layers[0].start(observed, operator))
    expected = SOLVERS[kind](**WEIGHTS | options, tol=0, max_iter=6)(observed, operator)
    assert_same(state, expected, 1e-10)
    torch.testing.assert_close(state.residual, expected.residual)
    torch.testing.assert_close(state.decomposition().gap, expected.gap)
    state.restored.square().sum().backward()
    assert all(weight.grad.isfinite() for weight in layers.parameters())


@pytest.mark.parametrize("kind", [rl.PDHGLayer, rl.ADMMLayer])
def test_a_free_boundary_shows_only_the_frame(kind):
    blur, image, layer = operator_of("blur", (9, 12), "free"), striped(9, 12), kind(**WEIGHTS)
    flat = torch.full_like(image, 1.0)
    state = run(layer, layer.start(image, blur), 5, tau=0.05 * flat, c=0.08 * flat)
    assert_same(state, SOLVERS[kind](**WEIGHTS, tol=0, max_iter=5)(image, blur), 1e-10)
    assert state.finish(tol=0.05).cartoon.shape == image.shape


@kinds
def test_a_calls_numbers_and_maps_replace_the_layers_weights(kind):
    images = torch.stack([striped(9, 12), striped(9, 12)])[:, None]
    maps = {name: 0.02 + 0.1 * torch.rand_like(images) for name in ("tau", "c")}
    for weights in (WEIGHTS, maps | {"mu": torch.tensor([0.1, 0.3])}):
        state = run(kind(1.0, 2.0, 3.0), kind(**weights).start(images), 5, **weights)
        assert_same(state, SOLVERS[kind](**weights, tol=0, max_iter=5)(images), 1e-10)


@kinds
@pytest.mark.parametrize("name", WEIGHTS)
def test_parts_stay_bounded_however_a_weight_changes_between_layers(kind, name):
    layer, image = kind(), torch.rand(1, 1, 12, 12)
    for factors in (
        [1, 1, 1e-3, 1, 1e-9, 1e-9, 1],
        [1, 1e3, 1e3, 1e3, 1e-3, 1],
        [1e3, 1e3, 1e-3, 1],
    ):
        state = layer.start(image)
        for factor in factors:
            state = layer(state.detach(), **{name: factor * getattr(layer, name)})
            assert state.cartoon.abs().max() < 2.5
            assert state.texture.abs().max() < 2.5


def test_a_warm_start_does_not_lose_its_operator_in_silence():
    layer, solver = rl.PDHGLayer(), rl.ADMM(**WEIGHTS, tol=0, max_iter=1)
    state = layer(layer.start(noisy(), operator_of("mask", (16, 16))))
    with pytest.raises(ValueError, match="made with a Mask"):
        solver(state.observed, warm_start=state)
    masked, whole = (
        solver(state.observed, operator, warm_start=state).restored
        for operator in (state.operator, rl.operators.Identity())
    )
    assert not torch.allclose(masked, whole)


def test_every_layers_result_has_its_residual():
    image, known = noisy(), torch.rand(16, 16) < 0.7
    parts = rl.UnrolledPDHG(2, **WEIGHTS)(image, rl.Mask(known), every_layer=True)
    assert len(parts.layers) == 2
    for layer in parts.layers:
        torch.testing.assert_close(layer.residual, known * (image - layer.restored))


def test_nan_in_a_map_is_named_and_left_for_training_to_skip():
    layer = rl.PDHGLayer(svd="matmul")
    with pytest.warns(UserWarning, match="tau holds NaN"):
        state = layer(layer.start(noisy()), tau=math.nan * noisy())
    assert state.cartoon.isnan().any()


def test_a_network_that_returns_a_list_is_not_exported():
    class Listing(Network):
        def forward(self, observed):
            return [self.split(observed, None)]

    with pytest.raises(TypeError, match="one state or Decomposition, not a list"):
        rl.export(Listing(depth=1), noisy())


@kinds
def test_gradcheck_in_the_image_a_map_and_every_parameter(kind):
    layer = kind(**WEIGHTS, learn=EVERYTHING).double()
    names, parameters = zip(*layer.named_parameters(), strict=True)

    def parts(image, tau, *values):
        state = layer.start(image) if kind is not rl.ADMMLayer else kind(**WEIGHTS).start(image)
        for given in ({}, {"tau": tau}, {}):
            state = functional_call(layer, dict(zip(names, values, strict=True)), state, given)
        return state.cartoon, state.texture

    inputs = (striped(5, 6).requires_grad_(), (0.1 * striped(5, 6)).requires_grad_(), *parameters)
    assert torch.autograd.gradcheck(parts, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", [rl.PDHGLayer, rl.ADMMLayer])
def test_the_norm_of_an_operator_is_found_once(kind):
    operator, layer = operator_of("other", (8, 8)), kind(**WEIGHTS)
    state = layer(layer.start(noisy(4), operator))
    with mock.patch.object(operator, "A", wraps=operator.A) as counted:
        layer(state)
    assert counted.call_count < 4


def assigned(state, cartoon):
    state.cartoon = cartoon
    return state


def overwritten(state, cartoon):
    state.cartoon.copy_(cartoon)
    return state


@kinds
@pytest.mark.parametrize(
    "change",
    [
        lambda state, cartoon: state.replace(cartoon=cartoon),
        lambda state, cartoon: dataclasses.replace(state, cartoon=cartoon),
        assigned,
        overwritten,
    ],
)
def test_the_next_layer_goes_on_from_a_changed_state(kind, change):
    # With no texture prior a constant costs nothing in either part, so it stays where it is put.
    layer = kind(**WEIGHTS | {"mu": 0.0})
    state = run(layer, layer.start(striped(9, 12)), 2)
    expected = run(layer, state, 2)
    changed = change(state.replace(texture=state.texture - 1), state.cartoon + 1)
    torch.testing.assert_close(run(layer, changed, 2).cartoon, expected.cartoon + 1)


def test_duals_can_be_changed_and_the_graph_cut():
    layer, image = rl.PDHGLayer(**WEIGHTS), striped(9, 12)
    state = run(layer, layer.start(image), 3)
    variables = state.variables
    cold = state.replace(
        field_dual=0 * variables.field_dual,
        data_dual=0 * variables.data_dual,
        cartoon_base=variables.cartoon,
        texture_base=variables.texture,
    )
    parts = rl.Decomposition.of(state.cartoon, state.texture)
    assert_same(layer(cold), rl.PDHG(**WEIGHTS, tol=0, max_iter=1)(image, warm_start=parts), 1e-12)
    rl.PDHGLayer(**WEIGHTS)(state.detach()).cartoon.square().sum().backward()
    assert layer.log_tau.grad is None


@kinds
def test_a_state_is_finished_to_the_optimum_of_its_latest_maps(kind):
    image, tau = striped(9, 12), 0.02 + 0.1 * torch.rand(9, 12)
    first, layer = rl.PDHGLayer(**WEIGHTS), kind(**WEIGHTS)
    state = run(layer, first(first.start(image)), 3, tau=tau)
    finished = state.finish(tol=1e-5)
    assert finished.gap < 1e-5 < state.decomposition().gap
    optimum = rl.ADMM(**WEIGHTS | {"tau": tau}, stop="gap", tol=1e-5, max_iter=5000)(image)
    torch.testing.assert_close(finished.restored, optimum.restored, atol=2e-3, rtol=0)


@kinds
def test_a_state_is_a_warm_start(kind):
    layer, image = kind(**WEIGHTS), striped(9, 12)
    state = run(layer, layer.start(image), 3)
    state.cartoon = state.cartoon.clamp(max=0.6)
    continued = SOLVERS[kind](**WEIGHTS, tol=0, max_iter=4)(image, warm_start=state)
    assert_same(continued, run(layer, state, 4), 1e-10)


def test_a_network_of_layers_is_a_method_that_saves_and_compiles(tmp_path):
    network = nn.Sequential(*(rl.PDHGLayer(**WEIGHTS, mu_size=8, svd="matmul") for _ in range(2)))
    nn.init.constant_(network[1].log_mu, 0.5)
    rl.save_model(network, tmp_path / "layers.safetensors")
    loaded = rl.load_model(tmp_path / "layers.safetensors")
    state = network(network[0].start(noisy(32)))
    assert_same(loaded(loaded[0].start(noisy(32))), state, 0)
    assert state.decomposition().weights.mu.item() == pytest.approx(0.3 * math.exp(0.5))

    torch.compiler.reset()
    method = Network(depth=2, svd="matmul")
    compiled = torch.compile(method, fullgraph=True, backend="eager")
    assert_same(compiled(noisy()), method(noisy()), 1e-6)


def test_layers_under_checkpointing_autocast_and_on_another_device():
    layer, cnn, found = rl.ADMMLayer(**WEIGHTS), nn.Conv2d(1, 1, 1), []

    def step(state):
        return layer(state, tau=layer.tau * cnn(state.cartoon).exp())

    for call in (step, lambda state: checkpoint(step, state, use_reentrant=False)):
        with torch.autocast("cpu", torch.bfloat16):
            state = call(call(layer.start(noisy()[None, None])))
        assert state.cartoon.dtype == torch.float32
        found.append(torch.autograd.grad(state.cartoon.square().sum(), [cnn.weight, layer.log_c]))
    torch.testing.assert_close(*found)
    assert layer(layer.start(noisy().to("meta"))).restored.is_meta


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda layer, state: layer(noisy()), r"layer\.start"),
        (lambda layer, state: layer(state, tau=torch.randn(16, 16)), "tau must not be negative"),
        (lambda layer, state: layer(state, c=0), "c must be positive"),
        (lambda layer, state: layer(state, mu=torch.rand(16, 16)), "mu has shape"),
        (lambda layer, state: layer(state.replace(cartoon=noisy(8))), "keep its shape"),
        (lambda layer, state: state.replace(restored=noisy()), "has no 'restored'"),
        (lambda layer, state: layer.start(noisy() / 0), "NaN or infinite"),
        (lambda layer, state: rl.PPSLayer()(state), "PDHGLayer or ADMMLayer"),
        (
            lambda layer, state: layer(state, rl.operators.Identity()),
            "operator goes to layer.start",
        ),
        (lambda layer, state: rl.PDHGLayer(loss="tukey")(state).finish(), "one convex layer"),
        (lambda layer, state: rl.PDHGLayer(prior=nn.Identity()), "Denoiser"),
    ],
)
def test_mistakes_are_named(call, message):
    layer = rl.PDHGLayer()
    with pytest.raises((TypeError, ValueError), match=message):
        call(layer, layer.start(noisy(), operator_of("mask", (16, 16))))
