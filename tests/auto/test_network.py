"""The network that chooses the weights, and the layers that train it."""

import pytest
import torch
from examples import drawing_on_grass, noisy
from PIL import Image, ImageDraw
from torchvision.transforms.functional import to_tensor

import rlrp_torch as rl
from experiments import ship_weights
from rlrp_torch.auto.weight_rules import SHIPPED
from rlrp_torch.files.models import StoredModel
from rlrp_torch.metrics import part_psnr
from rlrp_torch.operators import Identity
from rlrp_torch.training import Batch


def test_lettering_stays_in_the_cartoon():
    page = Image.new("L", (112, 112), 200)
    ImageDraw.Draw(page).text((4, 2), "Every letter\nin its place.\n" * 3, 40, font_size=16)
    page, steps = to_tensor(page), torch.arange(112.0)
    woven = page * (1 + 0.12 * (steps[:, None] + 0.3 * steps).cos() + 0.12 * steps.cos())
    assert part_psnr(page, rl.decompose(woven).cartoon) > part_psnr(page, woven) + 4


def test_edges_are_the_default_unless_tau_mu_or_a_prior_is_given():
    assert rl.Automatic().edges and rl.Automatic(loss="cauchy", c=0.1).edges
    for options in ({"tau": 0.1}, {"mu": 0.1}, {"prior": "patches"}, {"prior": "stripes"}):
        method = rl.Automatic(**options)
        assert not method.edges and not method.terms.variation.coupled


def test_the_layers_come_near_what_decompose_converges_to():
    image = drawing_on_grass()[0][:, :48, :48]
    with torch.no_grad():
        layers = rl.UnrolledAutomatic()(image)
    assert part_psnr(rl.decompose(image).cartoon, layers.cartoon) > 38


def test_training_changes_its_own_network_alone_and_decompose_takes_that(tmp_path):
    image, cartoon = (part[None, :, :32, :32] for part in drawing_on_grass())
    before, solver = rl.decompose(image).cartoon, rl.UnrolledAutomatic(layers=2, settling=1)
    batch = Batch(image, Identity(), image, cartoon, torch.ones(1).bool())
    optimizer, losses = torch.optim.Adam(solver.parameters(), 1e-4), []
    for _ in range(4):
        parts = solver(image)
        losses.append(solver.training_loss(batch, parts) - part_psnr(cartoon, parts.cartoon).mean())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] and torch.equal(rl.decompose(image).cartoon, before)
    tuned = rl.decompose(image, network=solver.network).cartoon
    assert not torch.equal(tuned, before)
    rl.save_model(rl.Automatic(network=solver.network), tmp_path / "tuned.safetensors")
    assert torch.equal(rl.load_model(tmp_path / "tuned.safetensors")(image).cartoon, tuned)


def test_anything_else_is_refused_as_a_network():
    with pytest.raises(TypeError, match="must be a WeightNetwork"):
        rl.decompose(noisy(), network=rl.UnrolledAutomatic())


def test_a_trained_network_is_shipped_alone(tmp_path):
    trained, shipped = tmp_path / "trained.safetensors", tmp_path / "shipped.safetensors"
    solver, image = rl.UnrolledAutomatic(rl.WeightNetwork((8, 8, 8))), noisy(32, 0.1)
    rl.save_model(solver, trained)
    ship_weights.main([str(trained), str(shipped)])
    networks = solver.network, rl.load_model(shipped)
    old, new = (rl.decompose(image, network=x).weights.tau for x in networks)
    assert new.item() == pytest.approx(old.item(), rel=0.01)


def test_the_shipped_network_learned_from_free_images_alone():
    data = StoredModel.read(SHIPPED).header["config"]["data"]
    assert all("data/free/" in x for x in (*data["images"], data["drawings"], data["materials"]))
