import pytest
import torch

import rlrp_torch as rl
from experiments import ablation, datasets, flatten_photographs, grow_network, restoration
from rlrp_torch.unrolled.network import LearnedSolver

SMALL = {"windows": [8, 4], "widths": [4], "depths": [1], "hidden": 4}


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


def test_an_ablation_trains_the_variant_that_it_names(tmp_path):
    table = tmp_path / "ablation.md"
    ablation.main(f"--runs={tmp_path} --output={table} --steps=2 --variants one-stage".split())
    assert rl.load_model(tmp_path / "one-stage/model.safetensors").stages == 1
    assert all(float(score) > 10 for score in row(table, "One stage"))


def test_a_grown_network_ignores_its_new_input_and_repeats_stages():
    trained, image, blur = LearnedSolver(**SMALL), torch.rand(16, 16), rl.Blur(torch.ones(2, 2))
    same = grow_network.grown(trained, [0, 1], **SMALL, deblurs=True)
    torch.testing.assert_close(same(image, blur).cartoon, trained(image, blur).cartoon)
    deeper = grow_network.grown(trained, [0, 1, 0], **SMALL | {"windows": [8, 4, 8]})
    assert torch.equal(deeper.proxes[2].unet.last.weight, trained.proxes[0].unet.last.weight)


def test_flattening_passes_over_held_out_photographs(tmp_path):
    for folder in ("train/grey", "train/colour", "free/photographs"):
        for index in range(10):
            rl.write_image(tmp_path / f"{folder}/{index}.png", torch.rand(1, 12, 12))
    rl.save_model(rl.PPS(1.0, 0.1, 1.0, tol=0, max_iter=30), tmp_path / "model.safetensors")
    flatten_photographs.main(
        [f"{tmp_path}/model.safetensors", f"{tmp_path}/flat", f"--data={tmp_path}"]
    )
    written = sorted((tmp_path / "flat/train/grey").iterdir())
    assert [file.stem for file in written] == list("012345678")
    assert rl.read_image(written[0]).std() < 0.1
