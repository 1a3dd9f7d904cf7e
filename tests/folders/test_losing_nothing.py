"""A folder run replaces no input, clips no part unnoticed, and says when memory will not do."""

import json
import shlex
import struct
import sys
import weakref
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.folders import solver, task

SHADES = np.float32(np.random.default_rng(0).integers(60, 200, (24, 32)))
QUICK = "--tol 0 --max-iter 3"
WEIGHTS = {"tau": 0.05, "mu": 0.1, "c": 1.0}


@pytest.fixture
def rlrp(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr().err

    return run


def save(*names):
    for name in names:
        rl.write_image(name, np.uint8(SHADES))
    return {name: Path(name).read_bytes() for name in names}


def report(name="a"):
    return json.loads(Path(f"out/{name}.report.json").read_text())


@pytest.mark.parametrize(
    ("line", "victim"),
    [
        ("decompose p/wall.png p/wall.texture.png", "p/wall.texture.png"),
        ("decompose p", "p/wall.texture.png"),
        ("decompose p/wall.png link.png", "p/wall.texture.png"),
        ("decompose p/wall.png --mask p/wall.cartoon.png", "p/wall.cartoon.png"),
        ("degrade q/wall.jpg --mask p/masks/wall.png", "p/masks/wall.png"),
        ("degrade q/wall.jpg link.png", "p/wall.png"),
    ],
)
def test_an_input_is_never_an_output(rlrp, line, victim):
    before = save(*{"p/wall.png", "q/wall.jpg", victim})
    if "link" in line:
        Path("link.png").symlink_to(victim)
    assert f"{Path(victim)} is an input" in rlrp(f"{line} -o p --overwrite", status=1)
    assert {name: Path(name).read_bytes() for name in before} == before


def test_a_named_file_with_an_outputs_name_is_decomposed(rlrp):
    save("p/wall.png", "p/wall.texture.png")
    outcomes = rl.decompose_files(["p/wall.png", "p/wall.texture.png"], "p", tol=0, max_iter=1)
    assert [outcome.status for outcome in outcomes] == ["failed", "decomposed"]


def test_an_earlier_output_is_replaced_unless_it_is_named(rlrp):
    save("p/a.png")
    rlrp(f"decompose p -o p {QUICK}")
    rlrp(f"decompose p -o p {QUICK} --overwrite")
    assert len(list(Path("p").iterdir())) == 5
    everything = " ".join(path.as_posix() for path in Path("p").glob("*.png"))
    assert rlrp(f"decompose {everything} -o p {QUICK}") == ""
    assert "is an input" in rlrp(f"decompose {everything} -o p --overwrite", status=1)


def test_an_observation_never_takes_the_place_of_a_mask(rlrp):
    save("in/a.png", "in/masks/a.png")
    assert "among the masks" in rlrp("degrade in -r -o out --keep 0.5 --overwrite", status=1)
    assert set(np.unique(Image.open("out/masks/a.png"))) == {0, 255}


@pytest.mark.parametrize(
    ("scale", "flags", "white"),
    [(1, "", 255), (1, "--white 400", 400), (16, "", 4095), (1 / 40, "", 8), (2**-20, "", 2**-12)],
)
def test_floats_become_a_picture_under_their_white(rlrp, scale, flags, white):
    tifffile.imwrite("a.tif", SHADES * scale)
    flags += f" --noise {0.02 if flags else 8 * scale} {QUICK}"
    assert rlrp(f"decompose a.tif -o out --format png {flags}") == ""
    rlrp(f"decompose a.tif -o exact {flags}")
    made = report()
    assert made["white"] == white and made["pages"][0]["noise"] == pytest.approx(8 * scale / white)
    for part, offset in (("restored", 0), ("texture", made["texture_offset"])):
        expected = rl.read_image(f"exact/a.{part}.tif") / white + offset
        torch.testing.assert_close(rl.read_image(f"out/a.{part}.png"), expected, atol=2e-5, rtol=0)


def test_degrading_refuses_floats_that_a_png_would_clip(rlrp):
    tifffile.imwrite("a.tif", SHADES - 100)
    assert "use --format tif" in rlrp("degrade a.tif -o out --format png", status=1)


@pytest.mark.parametrize("suffix", ["png", "tif", "npy"])
def test_a_part_that_integers_cannot_hold_is_also_written_as_floats(rlrp, suffix):
    dots = torch.ones(32, 32)
    dots[::4, ::4] = 0
    rl.write_image(f"a.{suffix}", dots, bits=8)
    expected = rl.decompose(dots[None], **WEIGHTS).texture
    assert expected.min() < -0.8
    beside = Path(f"out/a.texture.float.{'npy' if suffix == 'npy' else 'tif'}")
    for _ in range(2):  # Like any output, it is made again if it is missing.
        (made,) = rl.decompose_files(f"a.{suffix}", "out", **WEIGHTS)
        assert made.outputs["texture.float"] == beside and "cartoon.float" not in made.outputs
        torch.testing.assert_close(rl.read_image(beside), expected)
        beside.replace(beside.with_name("older"))
    beside.with_name("older").replace(beside)
    rl.write_image(f"a.{suffix}", torch.ones(32, 32), bits=8, overwrite=True)
    rlrp(f"decompose a.{suffix} -o out --overwrite")
    assert rl.read_image(beside).abs().max() < 0.01


def test_a_noise_level_in_grey_levels_is_refused_with_the_right_one(rlrp):
    save("a.png")
    assert "pass --noise 0.1\n" in rlrp("decompose a.png -o out --noise 25.5", status=1)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
@pytest.mark.parametrize("command", ["decompose", "degrade"])
def test_a_file_that_memory_cannot_hold_is_refused_by_its_header(rlrp, command):
    import resource

    save("in/a.png", "in/b.png")
    content = bytearray(Path("in/a.png").read_bytes())
    content[16:24] = struct.pack(">II", 22_000, 22_000)
    content[29:33] = zlib.crc32(content[12:29]).to_bytes(4)
    Path("in/a.png").write_bytes(content)
    rlrp(f"{command} in/b.png -o warm")
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 3 * 2**30, limits[1]))
    try:
        (line,) = rlrp(f"{command} in -o out", status=1).splitlines()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    needed = {"decompose": "12.1 GB", "degrade": "6.3 GB"}[command]
    assert f"a.png: its 484,000,000 pixels need at least {needed} of memory" in line
    assert list(Path("out").glob("b.*png"))


def test_a_large_file_shares_memory_with_no_other(rlrp, monkeypatch):
    save("a.png", "b.png", "c.png")
    monkeypatch.setattr(solver, "_SMALL", SHADES.size - 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    read, held, counts = task.Task._read, weakref.WeakSet(), []

    def counting(self, ranges):
        counts.append(len(held))
        held.add(self)
        read(self, ranges)

    monkeypatch.setattr(task.Task, "_read", counting)
    assert rlrp(f"decompose . -o out {QUICK}") == "" and counts == [0, 0, 0]
