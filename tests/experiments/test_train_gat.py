from dataclasses import asdict, replace

import pytest
import torch
import yaml

import rlrp_torch as rl
from experiments import train_gat
from experiments.gat_pairs import Pairs
from rlrp_torch.baselines.gat import WEIGHTS
from rlrp_torch.files.models import StoredModel

SHIPPED = train_gat.Recipe.read(train_gat.CONFIG)


def test_pairs_have_the_stated_levels_amplitudes_and_shares():
    cartoons, textures = Pairs(400, 16, torch.Generator().manual_seed(0)).draw().unbind(1)
    assert 0.2 <= cartoons.min() < cartoons.max() <= 0.8
    assert max(len(cartoon.unique()) for cartoon in cartoons) == 3
    amplitudes = textures.abs().amax((1, 2))
    assert (amplitudes == 0).float().mean() == pytest.approx(0.2, abs=0.05)
    assert 0.01 <= amplitudes[amplitudes > 0].min() < amplitudes.max() <= 0.2


def test_the_config_is_the_one_stored_with_the_shipped_weights():
    assert StoredModel.read(WEIGHTS).header["config"] == asdict(SHIPPED)


def test_a_short_run_learns_and_writes_a_model(tmp_path):
    config, output = tmp_path / "short.yaml", tmp_path / "gat.safetensors"
    config.write_text(yaml.safe_dump(asdict(replace(SHIPPED, steps=30, size=8, batch_size=4))))
    train_gat.main(["--config", str(config), "--output", str(output)])
    noise = 0.05 * torch.randn(8, 2, 8, 8)
    assert (noise - rl.load_model(output).prior.gradient(noise)).std() < 0.9 * noise.std()
    with pytest.raises(SystemExit):
        train_gat.main(["--config", str(config), "--output", str(output)])


@pytest.mark.parametrize(("text", "cause"), [("version: 2", "newer"), ("stepz: 3", "stepz")])
def test_a_bad_config_is_refused(tmp_path, text, cause):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(ValueError, match=cause):
        train_gat.Recipe.read(tmp_path / "bad.yaml")
