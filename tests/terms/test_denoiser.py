import cvxpy as cp
import pytest
import torch
from examples import assert_same, noisy, operator_of, striped
from torch import nn

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.terms import Denoiser

WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}


class SoftThreshold(nn.Module):
    """The prox of the sum of magnitudes."""

    def forward(self, x, sigma=None):
        sigma = sigma.view(-1, 1, 1, 1)
        return x - x.clamp(-sigma, sigma)


def test_denoisers_that_are_proxes_lead_to_the_optimum_of_their_penalties():
    image, mask = striped(4, 9), operator_of("mask", (4, 9))
    priors = {"prior": Denoiser(SoftThreshold()), "cartoon_prior": Denoiser(SoftThreshold(), -0.5)}
    parts = rl.PDHG(0.05, 0.15, 0.1, **priors, tol=1e-9, max_iter=5000)(image, mask)

    def objective(u, v):
        residual = cp.multiply(mask.known.numpy(), u + v - image.numpy())
        penalties = 0.05 * cp.sum(cp.abs(u - 0.5)) + 0.15 / (2 + 3) * cp.sum(cp.abs(v))
        return penalties + cp.sum(cp.huber(residual, 0.1)) / 2

    optimum = cp.Problem(cp.Minimize(objective(cp.Variable((4, 9)), cp.Variable((4, 9))))).solve()
    assert objective(parts.cartoon.numpy(), parts.texture.numpy()).value == pytest.approx(
        optimum, 1e-4
    )
    assert parts.gap is None


@pytest.mark.parametrize(
    ("network", "role"),
    [
        (rl.UnrolledPPS, "prior"),
        (rl.UnrolledADMM, "prior"),
        (rl.UnrolledPDHG, "prior"),
        (rl.UnrolledPDHG, "cartoon_prior"),
    ],
)
def test_a_denoiser_is_trained_and_saved_with_its_network(network, role, tmp_path):
    module = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 1, 1))
    model, before = network(3, **WEIGHTS, **{role: Denoiser(module)}), module[0].weight.clone()
    model(noisy()).restored.square().sum().backward()
    torch.optim.Adam(model.parameters()).step()
    assert not torch.equal(module[0].weight, before)
    rl.save_model(model, tmp_path / "model.safetensors")
    assert_same(rl.load_model(tmp_path / "model.safetensors")(noisy()), model(noisy()), 0)
    assert model(noisy().to("meta")).cartoon.is_meta


def test_a_config_names_a_denoiser(tmp_path):
    sizes = "{in_channels: 1, out_channels: 1, kernel_size: 1}"
    convolution = f"{{class_path: torch.nn.Conv2d, init_args: {sizes}}}"
    prior = f"{{class_path: rlrp_torch.terms.Denoiser, init_args: {{module: {convolution}}}}}"
    flags = [
        "--model.method=UnrolledPDHG",
        "--model.method.layers=2",
        f"--model.method.prior={prior}",
    ]
    flags += ["--data.crop=16", "--data.validation_batches=1", "--trainer.max_steps=1"]
    assert main(["train", "-o", str(tmp_path), *flags]) == 0
    assert "terms.prior.module.weight" in rl.load_model(tmp_path / "model.safetensors").state_dict()


def test_deepinverses_denoisers_fit():
    models = pytest.importorskip("deepinv.models")
    small = models.DRUNet(1, 1, nc=(4, 4, 4, 4), nb=1, pretrained=None)
    images = torch.stack([noisy(32), noisy(32, seed=1)])[:, None]
    priors = {
        "prior": Denoiser(small, 0.5),
        "cartoon_prior": Denoiser(models.TVDenoiser(n_it_max=3)),
    }
    network = rl.UnrolledPDHG(2, **WEIGHTS, **priors)
    network(images).restored.square().sum().backward()
    assert small.m_head.weight.grad.any() and network.log_mu.grad.all()
    median = rl.PDHG(**WEIGHTS, cartoon_prior=Denoiser(models.MedianFilter(3)), tol=0, max_iter=3)
    assert median(images).cartoon.isfinite().all()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="its input's shape"):
        rl.UnrolledPDHG(1, **WEIGHTS, prior=Denoiser(nn.Conv2d(1, 1, 3)))(noisy())
    with pytest.raises(TypeError, match="cartoon_prior"):
        rl.UnrolledPPS(cartoon_prior=Denoiser(nn.Identity()))
