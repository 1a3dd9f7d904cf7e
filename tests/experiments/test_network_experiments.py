import pytest
import torch

import rlrp_torch as rl
from experiments import datasets, patterns, restoration, ship_network
from rlrp_torch.baselines.cnn import CNN
from rlrp_torch.noise.learned import shipped_state


def row(path, name):
    line = next(line for line in path.read_text().splitlines() if line.startswith(f"| {name}"))
    return [cell.strip(" *") for cell in line.split("|")[2:-1]]


def test_the_restoration_table_scores_the_fixed_cases(tmp_path):
    folders = ["--output", str(tmp_path), "--work", str(tmp_path / "work")]
    restoration.main([*folders, "--methods", "pretrained"])
    network, images = rl.pretrained(), datasets.restoration_images(None).values()
    cases = [(clean, datasets.noisy(clean, seed=seed)) for seed, clean in enumerate(images)]
    mean = torch.cat([rl.snr(clean, network(seen).restored) for clean, seen in cases]).mean()
    suite = float(row(tmp_path / "restoration.md", "pretrained")[0])
    assert suite == pytest.approx(mean.item(), abs=0.006)
    before, after = map(float, row(tmp_path / "conditions.md", "Cauchy 0.1, unclipped"))
    assert after > before + 10


def test_the_table_of_patterns_scores_each_method_against_the_picture_beneath(capsys):
    patterns.main([])
    cells = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if "|" in line]
    scores = {name.strip(): [cell.strip() for cell in rest] for name, *rest in cells}
    # Two waves of amplitude 0.06 have a mean square of 0.06².
    assert float(scores["The input"][1]) == pytest.approx(24.44, abs=0.1)
    pairs = patterns.marked([*datasets.restoration_images(None).values()], patterns.moire)
    errors = torch.stack([(rl.pretrained()(x, pattern=True).cartoon - u).var() for x, u in pairs])
    found = float(scores["pretrained, with pattern=True"][1])
    assert found == pytest.approx(-10 * errors.log10().mean().item(), abs=0.01)


def test_a_shipped_file_leaves_out_the_estimator_and_gives_the_same(tmp_path):
    network, image = CNN(widths=(4,), depths=(1,), pretrained=False), torch.rand(16, 16)
    trained, shipped = tmp_path / "trained.safetensors", tmp_path / "shipped.safetensors"
    rl.save_model(network, trained)
    ship_network.main([str(trained), str(shipped)])
    assert shipped.stat().st_size < 20_000
    found = rl.load_model(shipped)(image).cartoon
    torch.testing.assert_close(found, network(image).cartoon, atol=1e-3, rtol=0)


def test_first_parameters_can_be_given_another_estimator(tmp_path):
    file = tmp_path / "first.safetensors"
    rl.save_model(CNN(widths=(4,), depths=(1,), pretrained=False), file)
    ship_network.main([str(file), str(file), "--estimator", "3"])
    assert torch.equal(rl.load_model(file).estimator.state, shipped_state("estimator-3"))
