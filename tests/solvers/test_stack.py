from dataclasses import replace

import pytest
import torch
from examples import assert_same, degenerate, noisy, operator_of, seen_through, striped
from torch import nn
from torch.func import functional_call

import rlrp_torch as rl

WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}
EVERYTHING = ("tau", "mu", "c", "steps")
networks = pytest.mark.parametrize("network", [rl.UnrolledPPS, rl.UnrolledPDHG, rl.UnrolledADMM])


@pytest.mark.parametrize(
    ("network", "solver", "kind", "options"),
    [
        (rl.UnrolledPPS, rl.PPS, "identity", {}),
        (rl.UnrolledPPS, rl.PPS, "identity", {"beta": 0.8, "gamma": 1.3, "start": "paper"}),
        (rl.UnrolledPPS, rl.PPS, "identity", {"prior": "patches"}),
        (rl.UnrolledPDHG, rl.PDHG, "mask after blur", {}),
        (rl.UnrolledPDHG, rl.PDHG, "mask", {"sigma": 0.3, "boundary": "periodic"}),
        (rl.UnrolledADMM, rl.ADMM, "mask after blur", {}),
        (rl.UnrolledADMM, rl.ADMM, "mask", {"penalties": (1, 0.3, 2), "gamma": 1.2}),
    ],
)
def test_an_untrained_network_is_the_classical_iterations(network, solver, kind, options):
    operator = operator_of(kind, (9, 12))
    observed = seen_through(operator, striped(9, 12))
    expected = solver(**WEIGHTS, **options, tol=0, max_iter=7)(observed, operator)
    assert_same(network(7, **WEIGHTS, **options)(observed, operator), expected, 1e-10)


@networks
@pytest.mark.parametrize("shape", [(5, 5), (7, 4), (4, 7)])
@pytest.mark.parametrize("weights", [WEIGHTS, {}], ids=["absolute", "relative"])
def test_gradcheck_in_the_image_and_every_parameter(network, shape, weights):
    model = network(4, **weights, learn=EVERYTHING).double()
    names, parameters = zip(*model.named_parameters(), strict=True)

    def parts(image, *values):
        result = functional_call(model, dict(zip(names, values, strict=True)), image)
        return result.cartoon, result.texture

    inputs = (striped(*shape).requires_grad_(), *parameters)
    assert torch.autograd.gradcheck(parts, inputs, fast_mode=True)


@networks
@pytest.mark.parametrize("shared", [False, True])
def test_checkpoints_are_recomputed_with_the_parameters_of_a_functional_call(network, shared):
    image = striped(6, 7)

    def gradients(checkpoint):
        model = network(4, **WEIGHTS, shared=shared, checkpoint=checkpoint).double()
        moved = {n: (x.detach() + 0.1).requires_grad_() for n, x in model.named_parameters()}
        cartoon = functional_call(model, moved, image).cartoon
        return torch.autograd.grad(
            cartoon.square().sum(), [*moved.values()], materialize_grads=True
        )

    torch.testing.assert_close(gradients(True), gradients(False))


@pytest.mark.parametrize("network", [rl.UnrolledPDHG, rl.UnrolledADMM])
def test_gradcheck_in_a_blur_kernel(network):
    model, image = network(4, **WEIGHTS).double(), striped(6, 7)
    kernel = torch.rand(2, 3).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda taps: model(image, rl.Blur(taps)).restored, kernel)


@networks
@pytest.mark.parametrize("terms", [{}, {"prior": "patches", "loss": "tukey"}, {"prior": "blocks"}])
def test_degenerate_images_have_finite_gradients(network, terms):
    model, images = network(4, learn=EVERYTHING, **terms), degenerate().requires_grad_()
    parts = model(images)
    (parts.cartoon.square().sum() + parts.texture.sum()).backward()
    assert all(each.grad.isfinite().all() for each in (images, *model.parameters()))


def saved_bytes(model, image):
    storages = {}

    def note(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        loss = model(image).restored.square().sum()
    loss.backward()
    return sum(storage.nbytes() for storage in storages.values())


@networks
def test_checkpointing_keeps_the_gradient_and_drops_the_activations(network):
    plain, light = (network(9, checkpoint=checkpoint) for checkpoint in (False, True))
    assert saved_bytes(light, noisy()) < saved_bytes(plain, noisy()) / 4
    for ours, theirs in zip(light.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad)


@networks
def test_parameters_can_be_shared_and_frozen(network):
    model = network(6, shared=True, learn=["mu"])
    assert [name for name, _ in model.named_parameters()] == ["0.log_mu"]
    assert model.learned()["tau"].shape == (6,)


@networks
@pytest.mark.parametrize("push", [-1e3, 1e3])
def test_any_parameter_values_give_a_finite_result(network, push):
    model = network(5, learn=EVERYTHING)
    for parameter in model.parameters():
        nn.init.constant_(parameter, push)
    assert model(noisy()).restored.isfinite().all()
    assert (model.learned()["tau"] > 0).all()


def test_mu_follows_the_size_and_relative_weights_the_noise():
    assert rl.UnrolledPPS(1, mu=1.0, mu_size=16)(noisy(64)).weights.mu.item() == pytest.approx(2)
    relative = rl.UnrolledPPS(1, tau=2.0, relative=True)
    grain = rl.estimate_noise(noisy()).grain.item()
    assert relative(noisy(), noise=0.3).weights.tau.item() == pytest.approx(0.6 * grain, rel=0.01)


@networks
def test_a_predictor_sets_weights_for_each_pixel_and_learns(network):
    predictor = nn.Conv2d(1, 3, 1)
    nn.init.zeros_(predictor.weight)
    nn.init.constant_(predictor.bias, torch.tensor(2.0).log())
    parts = network(4, **WEIGHTS, predictor=predictor)(noisy())
    doubled = network(4, **{name: 2 * weight for name, weight in WEIGHTS.items()})
    assert_same(parts, doubled(noisy()), 1e-5)
    parts.restored.square().sum().backward()
    assert predictor.weight.grad.abs().min() > 0
    with pytest.raises(ValueError, match="predictor must return"):
        network(4, predictor=nn.Conv2d(1, 2, 1))(noisy())


class Counting(nn.Conv2d):
    """Doubles the weights from one layer to the next, by its memory, and notes what it sees."""

    def __init__(self):
        super().__init__(3, 3, 1)
        self.seen = []

    def forward(self, parts, count=0):
        self.seen.append(parts)
        return 1e-9 * super().forward(parts) + count * torch.tensor(2.0).log(), count + 1


@networks
def test_each_layers_predictor_sees_the_current_parts_and_the_memory(network):
    predictor, image = Counting(), noisy()[None, None]
    parts = network(3, **WEIGHTS, predictors=predictor)(image, every_layer=True)
    taus = [layer.weights.tau.item() for layer in parts.layers]
    assert taus == pytest.approx([0.05, 0.1, 0.2])
    for seen, before in zip(predictor.seen[1:], parts.layers, strict=False):
        expected = torch.cat([before.cartoon, before.texture, image - before.restored], 1)
        torch.testing.assert_close(seen, expected)
    with pytest.raises(ValueError, match="each of the 3 layers, not 1"):
        network(3, predictors=[predictor])


@networks
def test_every_layers_parts_are_those_of_a_shorter_network(network):
    parts = network(4, **WEIGHTS)(noisy(), every_layer=True)
    for depth, layer in zip(range(1, 5), parts.layers, strict=True):
        assert_same(layer, network(depth, **WEIGHTS)(noisy()), 0)


@networks
def test_checkpointing_keeps_the_gradient_of_deep_supervision(network):
    predictors, found = [nn.Conv2d(9, 5, 1) for _ in range(5)], []
    for checkpoint in (False, True):
        model = network(5, **WEIGHTS, predictors=predictors, checkpoint=checkpoint)
        layers = model(noisy().expand(3, -1, -1), every_layer=True).layers
        loss = sum(layer.cartoon.square().sum() for layer in layers)
        found.append(torch.autograd.grad(loss, [each.weight for each in predictors[:-1]]))
    torch.testing.assert_close(*found)
    assert found[0][0].any()


@networks
def test_a_warm_start_goes_on_where_the_network_stopped(network):
    half, whole = (network(depth, **WEIGHTS).double() for depth in (3, 6))
    image = striped(9, 12).requires_grad_()
    twice, once = half(image, warm_start=half(image)), whole(image)
    assert_same(twice, once, 1e-12)
    ours, theirs = (torch.autograd.grad(x.cartoon.square().sum(), image) for x in (twice, once))
    torch.testing.assert_close(ours, theirs)
    brighter = half(image + 1, warm_start=replace(once, cartoon=once.cartoon + 1))
    expected = half(image, warm_start=once)
    torch.testing.assert_close(brighter.cartoon, expected.cartoon + 1)


def test_map_predictors_start_near_the_plain_network_and_are_saved(tmp_path):
    image, options = (
        noisy(13).expand(3, -1, -1).requires_grad_(),
        {"widths": (4, 4), "depths": (1, 1)},
    )
    predictors = nn.ModuleList(rl.MapPredictor(**options, detach=True) for _ in range(3))
    model = rl.UnrolledADMM(3, **WEIGHTS, predictors=predictors)
    assert_same(model(image), rl.UnrolledADMM(3, **WEIGHTS)(image), 0.02)
    rl.save_model(model, tmp_path / "maps.safetensors")
    loaded = rl.load_model(tmp_path / "maps.safetensors")
    assert_same(loaded(image), model(image), 0)
    exact = torch.rand(3, 5, 6).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: loaded(x).cartoon, exact, fast_mode=True)
    with pytest.raises(ValueError, match="channels=3"):
        model(noisy())


@networks
def test_a_compiled_network_agrees_and_is_not_compiled_again_when_weights_change(network):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    model = network(2)
    compiled = torch.compile(model, backend=backend)
    compiled(noisy())
    first = len(graphs)
    with torch.no_grad():
        model[0].log_tau += 0.5
    assert_same(compiled(noisy(seed=1)), model(noisy(seed=1)), 1e-6)
    assert len(graphs) == first > 0


def trained(network, **options):
    model = network(4, learn=EVERYTHING, **options).double()
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return model


@pytest.mark.parametrize(
    ("network", "layer"),
    [
        (rl.UnrolledPPS, rl.PPSLayer),
        (rl.UnrolledPDHG, rl.PDHGLayer),
        (rl.UnrolledADMM, rl.ADMMLayer),
    ],
)
@pytest.mark.parametrize("kind", ["absolute", "relative", "redescending", "predictors", "shared"])
def test_a_network_is_its_public_layers_one_after_another(network, layer, kind):
    options = {
        "absolute": WEIGHTS | {"mu_size": 20},
        "redescending": {"loss": "cauchy"},
        "predictors": {"predictor": nn.Conv2d(1, 3, 1), "predictors": Counting()},
        "shared": {"shared": True, "sweeps": 2},
    }
    model, image = trained(network, **options.get(kind, {})), striped(9, 12)
    operator = None if network is rl.UnrolledPPS else rl.Blur(torch.ones(3, 3) / 9, boundary="free")
    assert [type(each) for each in model] == 4 * [layer] and model[-1] is model[3]
    state = model.start(image, operator)
    for each in model:
        state = each(state)
    assert_same(state, model(image, operator), 1e-12)
    assert_same(model[2:](model[:2](model.start(image, operator))), state, 0)
    assert model[-1](state).decomposition().iterations == 5


def test_new_layers_with_the_learned_weights_give_the_networks_result():
    model = trained(rl.UnrolledPDHG)
    image, mask = striped(9, 12), rl.Mask(torch.rand(9, 12) < 0.7)
    used, state = model.learned(image, mask), model.start(image, mask)
    for own, *weights in zip(model, used["tau"], used["mu"], used["c"], strict=True):
        layer = rl.PDHGLayer(*weights).double()
        layer.step_offsets.copy_(own.step_offsets.detach())
        state = layer(state)
    parts = model(image, mask)
    assert_same(state, parts, 1e-12)
    assert used["tau"][-1].mean().item() == pytest.approx(parts.weights.tau.item())


def test_a_networks_own_layers_take_given_weights_in_the_images_units():
    model, image = trained(rl.UnrolledPPS, predictors=nn.Conv2d(3, 3, 1)), striped(9, 12)
    given = {name: each[0] for name, each in model.learned(image).items()}
    assert_same(model[0](model.start(image), **given), model[0](model.start(image)), 1e-12)
    assert model[0].tau.item() == pytest.approx(model.learned()["tau"][0].item())


def test_a_functional_call_leaves_what_the_layers_share_as_it_was():
    model = rl.UnrolledPPS(3, **WEIGHTS, predictors=nn.Conv2d(3, 3, 1))
    before = dict(model.named_parameters())
    functional_call(
        model, {name: torch.zeros_like(value) for name, value in before.items()}, noisy()
    )
    assert all(value is before[name] for name, value in model.named_parameters())


def test_loading_its_own_parameters_changes_no_network():
    model = rl.UnrolledPPS(3, learn=EVERYTHING)
    before = model(noisy())
    model.load_state_dict(dict(model.named_parameters()))
    assert_same(model(noisy()), before, 0)


def test_shared_parameters_stay_shared_and_refuse_layers_that_differ():
    model = rl.UnrolledPPS(4, **WEIGHTS, shared=True)
    model.load_state_dict(model.state_dict(), assign=True)
    assert len(list(model.parameters())) == 3
    with pytest.raises(ValueError, match="shared=True"):
        model.load_state_dict(trained(rl.UnrolledPPS, **WEIGHTS).state_dict())


def test_a_predictor_can_be_set_later():
    model = rl.UnrolledPPS(3, **WEIGHTS)
    model.predictor = nn.Conv2d(1, 3, 1)
    model(noisy()).restored.square().sum().backward()
    assert model.predictor.weight.grad.any()


def test_a_layer_whose_weights_follow_the_noise_needs_its_networks_start():
    layer = rl.UnrolledPPS(2)[0]
    with pytest.raises(TypeError, match=r"network\.start"):
        layer(rl.PPSLayer().start(noisy()))


def test_what_the_layers_share_is_stored_once():
    def build():
        return rl.UnrolledPDHG(5, **WEIGHTS, prior=rl.terms.Denoiser(nn.Conv2d(1, 1, 3, padding=1)))

    first, second = build(), build()
    assert sum(value.shape == (1, 1, 3, 3) for value in first.state_dict().values()) == 1
    second.load_state_dict(first.state_dict())
    assert_same(second(noisy()), first(noisy()), 0)


def test_vmap_of_a_network_that_estimates_the_noise():
    model, images = rl.UnrolledPPS(3, svd="matmul"), torch.stack([noisy(), noisy(seed=1)])
    mapped = torch.vmap(lambda image: model(image).restored)(images)
    torch.testing.assert_close(mapped, model(images[:, None]).restored[:, 0])
