"""Lightning's own calls, on a plain DataLoader."""

from functools import partial
from pathlib import Path

import pytest
import torch
from examples import assert_same, drawing_on_grass, noisy, scene
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, default_collate
from toy_methods import Smoother

import rlrp_torch as rl
from rlrp_torch.metrics import part_psnr
from rlrp_torch.training import SOAP, Checkpoints, Pictures, TrainingModule

pytestmark = pytest.mark.filterwarnings("ignore:.*many workers")

WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}


def trainer(**options):
    quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    return Trainer(accelerator="cpu", **dict.fromkeys(quiet, False) | options)


def samples(count=4):
    cartoon, texture = (part[None] for part in scene(16))
    truth = {"clean": cartoon + texture, "cartoon": cartoon}
    return [
        {"observed": noisy(seed=seed)[None], "operator": rl.Mask.random((16, 16), 0.8)} | truth
        for seed in range(count)
    ]


def test_fit_validate_test_predict_and_load(tmp_path):
    data, prior = samples(), rl.terms.Denoiser(nn.Conv2d(1, 1, 3, padding=1))
    loader, method = DataLoader(data, batch_size=2), rl.UnrolledPDHG(3, **WEIGHTS, prior=prior)
    optimizer = partial(SOAP, betas=(0.8, 0.9))
    module = TrainingModule(method, loss="l1", layer_weight=0.5, warmup=0, optimizer=optimizer)
    callbacks = [Checkpoints(tmp_path), Pictures(tmp_path)]
    run = trainer(max_epochs=4, callbacks=callbacks, enable_checkpointing=True)
    (before,) = run.validate(module, loader, verbose=False)
    run.fit(module, loader, loader)
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.03 / 8)
    (after,) = run.test(module, loader, verbose=False)
    assert after["test/loss"] < before["val/loss"]

    loaded = TrainingModule.load_from_checkpoint(tmp_path / "last.ckpt")
    assert (loaded.loss, loaded.layer_weight) == ("l1", 0.5)
    again = loaded.configure_optimizers()
    assert type(again) is SOAP and again.defaults["betas"] == (0.8, 0.9)
    predicted = trainer().predict(loaded, loader)
    alone = [method(each["observed"], each["operator"]) for each in data]
    assert_same(predicted[1].map(lambda part: part[1]), alone[3], 1e-5)
    snr = torch.stack([rl.snr(x["clean"], p.restored) for x, p in zip(data, alone, strict=True)])
    assert after["test/snr"] == pytest.approx(snr.mean().item(), abs=1e-3)


def test_a_run_of_epochs_without_validation_keeps_its_last_weights(tmp_path):
    method, run = Smoother(), partial(trainer, max_epochs=2, enable_checkpointing=True)
    run(callbacks=[Checkpoints(tmp_path)]).fit(TrainingModule(method), DataLoader(samples(2)))
    with pytest.raises(ValueError, match="trust"):
        TrainingModule.load_from_checkpoint(tmp_path / "last.ckpt")
    for way in ({"trust": [Smoother]}, {"method": Smoother()}):
        loaded = TrainingModule.load_from_checkpoint(tmp_path / "last.ckpt", **way, ema=0.5)
        assert_same(loaded(noisy()), method(noisy()), 0)
        assert loaded.ema == 0.5


@pytest.mark.parametrize("name", ["checkpoint-v1.ckpt", "checkpoint-v2.ckpt"])
def test_older_checkpoints_load(name):
    path = Path(__file__).parents[1] / "samples" / name
    loaded = TrainingModule.load_from_checkpoint(path)
    assert_same(loaded(noisy()), rl.load_model(path)(noisy()), 0)
    assert isinstance(loaded.configure_optimizers(), torch.optim.Adam)


def test_bare_images_are_enough_to_predict():
    module, images = TrainingModule(Smoother()), torch.rand(2, 1, 8, 8)
    for data in (images, TensorDataset(images), [{"observed": image} for image in images]):
        (parts,) = trainer().predict(module, DataLoader(data, batch_size=2))
        torch.testing.assert_close(parts.residual, module(images).residual)


IMAGES = torch.rand(2, 1, 8, 8)


@pytest.mark.parametrize(
    "batch",
    [
        [IMAGES, IMAGES],
        IMAGES,
        {"noisy": IMAGES, "clean": IMAGES},
        {"observed": IMAGES},
        {"observed": IMAGES[:, 0], "clean": IMAGES[:, 0]},
        {"observed": IMAGES, "clean": IMAGES, "cartoon": IMAGES[:1]},
    ],
)
def test_an_unreadable_batch_is_shown_the_form(batch):
    with pytest.raises(ValueError, match=r'a batch is a dict \{"observed"'):
        TrainingModule(Smoother()).training_step(batch)


def test_each_image_keeps_its_own_operator():
    def operator(boundary="reflect"):
        blur = rl.Blur(torch.rand(9).softmax(0).view(3, 3), boundary=boundary)
        return rl.Compose(blur, rl.Mask.random((8, 8), 0.7), rl.Downsample(2))

    each = [operator(), operator()]
    expected = torch.cat([one.A(image[None]) for one, image in zip(each, IMAGES, strict=True)])
    torch.testing.assert_close(default_collate(each).A(IMAGES), expected)
    with pytest.raises(ValueError, match="may differ only"):
        default_collate([operator(), operator("periodic")])


def test_deep_supervision_adds_the_earlier_layers_mean_loss():
    (batch,) = DataLoader(samples(2), batch_size=2)

    def loss(depth, **options):
        module = TrainingModule(rl.UnrolledPDHG(depth, **WEIGHTS), **options)
        return trainer().validate(module, DataLoader([batch], None), verbose=False)[0]["val/loss"]

    assert loss(3, layer_weight=0.5) == pytest.approx(loss(3) + (loss(1) + loss(2)) / 4)
    with pytest.raises(ValueError, match="every_layer"):
        TrainingModule(Smoother(), layer_weight=1)


def test_clean_pairs_improve_the_cartoon_under_the_default_loss():
    image, cartoon = (part[None, :1, 8:40, 8:40] for part in drawing_on_grass())
    batch = {"observed": image, "clean": image, "cartoon": cartoon}
    method = rl.UnrolledPPS(6)

    def score():
        return part_psnr(batch["cartoon"], method(batch["observed"]).cartoon).mean().item()

    before = score()
    trainer(max_epochs=15).fit(TrainingModule(method, learning_rate=0.1), DataLoader([batch], None))
    assert score() > before + 1
