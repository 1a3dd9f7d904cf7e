import importlib
import sys

import pytest
import torch
from torch.utils.data import DataLoader

import rlrp_torch as rl
from rlrp_torch.simulation.samples import sample_image

deepinv = pytest.importorskip("deepinv")
Reconstructor = importlib.import_module("rlrp_torch.interop.deepinverse").Reconstructor

SHAPE = (1, 32, 32)
QUIET = {"verbose": False, "show_progress_bar": False}


@pytest.fixture
def clean():
    return torch.stack(
        [sample_image("camera")[:, i : i + 32, 230:262] for i in (90, 130, 170, 300)]
    )


def loader(clean, observed):
    return DataLoader(deepinv.datasets.TensorDataset(x=clean, y=observed), batch_size=2)


def test_its_test_loop_reports_our_score(clean):
    physics = deepinv.physics.Inpainting(
        SHAPE, 0.6, noise_model=deepinv.physics.GaussianNoise(0.05)
    )
    observed = physics(clean)
    scores = deepinv.test(Reconstructor(), loader(clean, observed), physics, **QUIET)
    ours = rl.decompose(observed, rl.Mask(physics.mask)).restored
    assert scores["PSNR"] == pytest.approx(rl.psnr(clean, ours).mean().item(), abs=0.01)
    assert scores["PSNR"] > scores["PSNR no learning"] + 5


def test_its_trainer_improves_a_network_that_then_saves(clean, tmp_path):
    kernel = torch.full((1, 1, 3, 3), 1 / 9)
    physics = deepinv.physics.Blur(kernel, noise_model=deepinv.physics.GaussianNoise(0.05))
    observed = physics(clean)
    model = Reconstructor(rl.UnrolledPDHG(4, tau=0.001, mu=0.01, c=0.1, learn=["tau", "steps"]))
    before = rl.psnr(clean, model(observed, physics)).mean()
    deepinv.Trainer(
        model,
        physics=physics,
        optimizer=torch.optim.Adam(model.parameters(), lr=0.3),
        train_dataloader=loader(clean, observed),
        epochs=5,
        device="cpu",
        save_path=tmp_path,
        **QUIET,
    ).train()
    restored = model(observed, physics)
    assert rl.psnr(clean, restored).mean() > before + 1
    rl.save_model(model.method, tmp_path / "model.safetensors")
    loaded = rl.load_model(tmp_path / "model.safetensors")
    torch.testing.assert_close(loaded(observed, physics).restored, restored)


def test_denoising_reaches_a_method_that_takes_no_operator(clean):
    physics, solver = deepinv.physics.Denoising(), rl.PPS(0.05, 1.0, 0.1, tol=0, max_iter=5)
    observed = physics(clean)
    assert torch.equal(Reconstructor(solver)(observed, physics), solver(observed).restored)


def test_a_mask_that_changes_between_calls_is_followed(clean):
    physics, solver = deepinv.physics.Inpainting(SHAPE, 0.5), rl.baselines.get("median")
    model = Reconstructor(solver)
    for _ in range(2):
        known = torch.rand(clean.shape) < 0.5
        observed = physics(clean, mask=known.float())
        assert torch.equal(model(observed, physics), solver(observed, rl.Mask(known)).restored)


def test_a_mask_with_gains_is_not_rounded(clean):
    physics = deepinv.physics.Inpainting(SHAPE, torch.full(SHAPE, 0.5))
    assert rl.psnr(clean, Reconstructor()(physics.A(clean), physics)).min() > 25


def test_a_function_is_refused():
    with pytest.raises(TypeError, match="must be a module"):
        Reconstructor(rl.decompose)


def test_without_deepinverse_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "deepinv", None)
    monkeypatch.delitem(sys.modules, "rlrp_torch.interop.deepinverse")
    with pytest.raises(ModuleNotFoundError, match="pip install deepinv"):
        importlib.import_module("rlrp_torch.interop.deepinverse")
