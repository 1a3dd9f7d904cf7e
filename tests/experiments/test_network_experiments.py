import pytest
import torch

import rlrp_torch as rl
from experiments import datasets, patterns, restoration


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
