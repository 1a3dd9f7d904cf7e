import csv
from pathlib import Path

import pytest
import torch
from examples import drawing_on_grass

import rlrp_torch as rl
from experiments import learned_maps, trained_networks
from rlrp_torch.cli import main
from rlrp_torch.files.configs import read_yaml
from rlrp_torch.files.models import StoredModel
from rlrp_torch.metrics import part_psnr
from rlrp_torch.simulation.degradation import Degradation

CONFIGS = Path(trained_networks.__file__).parent / "configs"


@pytest.mark.parametrize("task", trained_networks.TASKS)
def test_each_config_trains_for_its_task(task, tmp_path):
    config, table = CONFIGS / f"{task}.yaml", tmp_path / "table.csv"
    recipe = read_yaml(config)["data"]["degradations"]
    assert Degradation.parse(recipe) == trained_networks.TASKS[task]
    small = ["--data.images=null", "--data.crop=16", "--data.validation_crop=16"]
    small += ["--data.validation_batches=1", "--model.method.layers=3", "--trainer.max_steps=1"]
    assert main(["train", "-c", str(config), "-o", str(tmp_path / task), *small]) == 0

    flags = ["--runs", str(tmp_path), "--output", str(table), "--tasks", task, "--trials", "2"]
    trained_networks.main([*flags, "--rows", "network", "equal"])
    trained_networks.main([*flags, "--rows", "converged"])
    equal, converged, network = csv.DictReader(table.read_text().splitlines())
    assert equal["iterations"] == network["iterations"] == "3" != converged["iterations"]
    assert all(10 < float(row["suite_snr"]) < 40 for row in (equal, converged, network))


def test_the_stored_maps_are_those_of_the_config_and_beat_an_untrained_network():
    network, config = rl.load_model(learned_maps.STORED), read_yaml(CONFIGS / "maps.yaml")
    recorded = StoredModel.read(learned_maps.STORED).header["config"]
    assert config["data"].items() <= recorded["data"].items()
    assert config["trainer"]["max_steps"] == recorded["trainer"]["max_steps"]
    image, cartoon = drawing_on_grass()
    plain = rl.UnrolledADMM(**network.settings | {"predictors": None})
    with torch.no_grad():
        row = learned_maps.maps_of(network, image)
        assert part_psnr(cartoon, row["cartoon"]) > part_psnr(cartoon, plain(image).cartoon) + 3
    assert all(panel.shape == image.shape for panel in row.values())


def test_admm_layers_take_the_place_of_a_tasks_network(tmp_path):
    configs = ["-c", str(CONFIGS / "sampling.yaml"), "-c", str(CONFIGS / "admm.yaml")]
    small = ["--data.images=null", "--data.crop=16", "--data.validation_crop=16"]
    small += ["--data.validation_batches=1", "--trainer.max_steps=1"]
    assert main(["train", *configs, "-o", str(tmp_path / "sampling-admm"), *small]) == 0
    flags = ["--runs", str(tmp_path), "--output", str(tmp_path / "table.csv"), "--rows", "admm"]
    trained_networks.main([*flags, "--tasks", "denoising", "sampling"])
    (row,) = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert (row["task"], row["iterations"]) == ("sampling", "10")
