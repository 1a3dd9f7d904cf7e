"""Files of each release must go on meaning what they meant."""

import shutil
from pathlib import Path

import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.cli import main

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.mark.parametrize(
    ("name", "masked", "as_written"),
    [
        ("model-v1.safetensors", False, [0.140957, 0.017042, 0.074396]),
        ("checkpoint-v1.ckpt", True, [0.144223, 0.000326, 0.093866]),
        ("model-v2.safetensors", False, [0.125491, 0.03021, 0.053899]),
        ("model-v3.safetensors", True, [0.149309, 0.000573, 0.071169]),
        ("checkpoint-v2.ckpt", True, [0.144302, 0.000386, 0.09303]),
        ("network-v3.safetensors", False, [0.147485, 0.047061, 0.004635]),
        ("network-v3.safetensors", True, [0.146775, 0.042565, 0.043866]),
    ],
)
def test_a_stored_network_gives_what_it_gave(name, masked, as_written):
    """Its weights are offsets from the automatic steps and weights, so this guards those too."""
    ramp = torch.arange(24.0 * 24).view(24, 24)
    image = 0.3 + 0.3 * (ramp % 24 > 11) + 0.1 * ramp.sin() + 0.1 * (ramp * ramp % 97).sin()
    parts = rl.load_model(SAMPLES / name)(image, rl.Mask(ramp % 5 > 0) if masked else None)
    spreads = [part.std().item() for part in (parts.cartoon, parts.texture, parts.restored - image)]
    assert spreads == pytest.approx(as_written, abs=2e-5)


def test_a_config_of_version_2_trains_on_each_kind_of_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("clean", "cartoons", "noisy", "drawings", "materials"):
        for name in "ab":
            rl.write_image(f"{folder}/{name}.png", torch.rand(3, 20, 20))
    assert main(["train", f"--config={SAMPLES / 'training-config-v2.yaml'}", "-o", "run"]) == 0
    assert rl.load_model("run/model.safetensors").log_c.any()


def test_a_stored_run_resumes_and_its_checkpoint_decomposes(tmp_path, capsys):
    last = shutil.copy(SAMPLES / "checkpoint-v1.ckpt", tmp_path / "last.ckpt")
    config = SAMPLES / "training-config-v1.yaml"
    command = ["train", f"--config={config}", "-o", str(tmp_path), "--trainer.max_steps=6"]
    assert main([*command, "--data.drawings=brick", "--data.materials=brick"]) == 1
    assert "data.drawings = None, not brick" in capsys.readouterr().err
    assert main(command) == 0
    assert "resuming" in capsys.readouterr().err
    assert torch.load(last, weights_only=True)["global_step"] == 6

    file = tmp_path / "image.npy"
    rl.write_image(file, torch.rand(1, 16, 16))
    assert main(["decompose", str(file), "-o", str(tmp_path / "out"), "--model", str(last)]) == 0
    expected = rl.load_model(last)(rl.read_image(file)).cartoon
    torch.testing.assert_close(rl.read_image(tmp_path / "out/image.cartoon.npy"), expected)
