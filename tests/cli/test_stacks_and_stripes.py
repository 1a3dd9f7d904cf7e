"""`--stack`, `--residual`, and the priors that change what is read or written."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import rlrp_torch as rl
from rlrp_torch.folders import solver
from rlrp_torch.simulation.samples import sample_image


@pytest.fixture
def frames(rlrp):
    """A calibrated time series of six noisy frames, as video.tif."""
    clean = sample_image("camera")[:, 100:132, 220:260].repeat(6, 1, 1)
    noisy = clean + 0.03 * torch.randn_like(clean)
    about = {"axes": "TYX", "unit": "um", "finterval": 0.5}
    tifffile.imwrite("video.tif", noisy.numpy(), imagej=True, resolution=(4, 4), metadata=about)
    return noisy


def saved(name):
    return torch.from_numpy(tifffile.imread(f"out/{name}.tif"))


def test_a_stack_is_restored_together_and_keeps_its_axes(rlrp, frames):
    rlrp("decompose video.tif -o out --stack --residual")
    parts = rl.Stack(rl.decompose)(frames)
    torch.testing.assert_close(saved("video.restored"), parts.restored)
    torch.testing.assert_close(saved("video.residual"), frames - parts.restored)
    with tifffile.TiffFile("out/video.residual.tif") as file:
        assert file.series[0].axes == "TYX"
        assert (file.imagej_metadata["finterval"], file.pages[0].resolution) == (0.5, (4, 4))
    assert "another stack" in rlrp("decompose video.tif -o out", status=1).err


def test_a_stack_takes_holes_in_some_pages_only(rlrp, frames):
    holed = frames.clone()
    holed[2, :, 10:20] = -9
    tifffile.imwrite("holed.tif", holed.numpy(), photometric="minisblack")
    rlrp("decompose holed.tif -o out --stack --nodata -9 --fill")
    assert (saved("holed.restored")[2] - frames.mean(0))[:, 10:20].abs().max() < 0.06


def test_large_pages_go_in_shorter_runs_and_in_tiles(rlrp, frames, monkeypatch):
    monkeypatch.setattr(solver, "_RUN_VALUES", 1)
    monkeypatch.setattr(solver, "_SHORTEST_RUN", 3)
    rlrp("decompose video.tif -o out --stack --tile 32")
    runs = rl.Stack(rl.decompose, tile=32)(frames.unflatten(0, (2, 3)))
    torch.testing.assert_close(saved("video.restored"), runs.restored.flatten(0, 1))


def test_the_residual_is_added_to_a_finished_run_around_mid_grey(rlrp, photos):
    photos("a.png")
    rlrp("decompose a.png -o out")
    rlrp("decompose a.png -o out --residual")
    offset = json.loads(Path("out/a.report.json").read_text())["texture_offset"]
    expected = (rl.decompose(rl.read_image("a.png")).residual + offset).clamp(0, 1)
    assert (rl.read_image("out/a.residual.png") - expected).abs().max() < 0.51 / 255


def test_the_planes_prior_joins_a_files_pages(rlrp, frames):
    rlrp("decompose video.tif -o out --prior planes")
    torch.testing.assert_close(saved("video.texture"), rl.decompose(frames, prior="planes").texture)


def test_the_destriped_image_keeps_all_else(rlrp, frames):
    striped = frames[0] + 0.1 * torch.randn(40)
    np.save("a.npy", striped.numpy())
    rlrp("decompose a.npy -o out --prior stripes")
    expected = striped - rl.decompose(striped, prior="stripes").texture
    torch.testing.assert_close(torch.from_numpy(np.load("out/a.destriped.npy")), expected)
    assert (expected - frames[0]).std() < 0.05
