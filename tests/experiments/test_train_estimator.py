import safetensors.torch
import torch

from experiments import train_estimator
from experiments.noise_examples import Sources, batch_of
from rlrp_torch.noise.learned import estimator_with
from rlrp_torch.noise.network import NoiseEstimator


def total_loss(network, batches):
    with torch.no_grad():
        return sum(sum(train_estimator.losses(network, batch).values()) for batch in batches)


def test_training_lowers_the_loss_and_the_shipped_parameters_lower_it_further(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(train_estimator, "_PIXELS", 20_000)
    monkeypatch.setattr(train_estimator, "_WARMUP", 5)
    file, sources = tmp_path / "estimator.safetensors", Sources.read(None)
    train_estimator.main([str(file), "--steps=30", "--validation-batches=1"])
    torch.manual_seed(0)
    untrained, trained = NoiseEstimator(), NoiseEstimator()
    trained.load_state_dict(safetensors.torch.load_file(file))
    batches = [batch_of(sources, 20_000, 1000 + seed) for seed in range(12)]
    first, second, third = (
        total_loss(x, batches) for x in (untrained, trained, estimator_with().network)
    )
    assert first > second > 1.5 * third
