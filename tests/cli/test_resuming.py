"""Folder runs that are repeated, interrupted, killed, short of disk, or shared."""

import errno
import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from rlrp_torch.files.formats import png
from rlrp_torch.files.images import write_image
from rlrp_torch.folders.report import Report
from rlrp_torch.folders.solver import FolderSolver

SAMPLE = Path(__file__).parents[1] / "samples" / "report-v1.json"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

# The process dies halfway through the fifth image file: the second input's texture.
KILLED_RUN = """
import itertools, os, signal, sys
from rlrp_torch.cli import main
from rlrp_torch.files.formats import png

write, calls = png.write, itertools.count(1)
def dying(file, *arguments):
    write(file, *arguments)
    if next(calls) == 5:
        file.truncate(100)
        print(*sys.modules, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
png.write = dying
main(["decompose", "in", "-o", "out"])
"""


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_second_run_does_only_what_is_missing(rlrp, photos):
    photos("in/a.png", "in/b.png")
    rlrp("decompose in -o out")
    Path("out/a.cartoon.png").write_text("retouched")
    before = contents()
    assert rlrp("decompose in -o out").out.startswith("2 finished earlier;")
    Path("out/a.texture.png").unlink()
    assert "1 finished earlier, 1 decomposed" in rlrp("decompose in -o out").out
    assert contents().keys() == before.keys()
    rlrp("decompose in -o out --figure")
    assert contents().keys() == {*before, "a.figure.png", "b.figure.png"}
    assert Path("out/a.cartoon.png").read_text() == "retouched"


@pytest.mark.parametrize("change", ["texture", "input", "mask", "blur"])
def test_outputs_of_other_settings_are_neither_accepted_nor_replaced(rlrp, photos, change):
    photos("a.png")
    write_image("mask.png", torch.rand(24, 32) < 0.7)
    Path("k.txt").write_text("1 2")
    command = "decompose a.png -o out --mask mask.png --blur k.txt --max-iter 3"
    rlrp(command)
    before = contents()
    if change == "texture":
        command += " --texture 2"
    elif change == "blur":
        Path("k.txt").write_text("2 1")
    elif change == "mask":
        write_image("mask.png", torch.rand(24, 32) < 0.7, overwrite=True)
    else:
        photos("x.png", "a.png")
    assert f"made with another {change};" in rlrp(command, status=1).err
    assert contents() == before
    rlrp(f"{command} --overwrite")
    assert contents()["a.report.json"] != before["a.report.json"]


@pytest.mark.parametrize("name", ["a.texture.png", "a.report.json"])
def test_somebody_elses_file_is_left_alone(rlrp, photos, name):
    photos("a.png")
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert "--overwrite" in rlrp("decompose a.png -o out", status=1).err
    assert contents() == {name: b"mine"}


@posix_only
def test_a_killed_run_resumes_and_imported_nothing_needless(rlrp, photos):
    photos("in/a.png", "in/b.png", "in/c.png")
    killed = subprocess.run([sys.executable, "-c", KILLED_RUN], capture_output=True, text=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    slow = {"torchvision", "lightning", "torchmetrics", "matplotlib", "torch._dynamo", "sympy"}
    assert not slow & set(killed.stdout.split())
    assert not Path("out/b.texture.png").exists()
    assert "1 finished earlier, 2 decomposed" in rlrp("decompose in -o out").out
    rlrp("decompose in -o unbroken")
    assert contents().keys() == contents("unbroken").keys()


def test_a_full_disk_stops_an_overwrite_that_then_resumes(rlrp, photos, monkeypatch):
    photos("a.png")
    rlrp("decompose a.png -o out")
    write = png.write

    def filling(file, *arguments):
        write(file, *arguments)
        if "texture" in file.name:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(png, "write", filling)
        printed = rlrp("decompose a.png -o out -q --texture 3 --overwrite", status=1)
    assert printed.err == f"rlrp: error: {Path('out/a.texture.png')}: No space left on device\n"
    rlrp("decompose a.png -o out --texture 3")
    rlrp("decompose a.png -o unbroken --texture 3")
    assert contents() == contents("unbroken")


@posix_only
@pytest.mark.parametrize("suffix", ["png", "tif", "npy"])
def test_a_write_that_the_system_cuts_short_is_noticed(rlrp, suffix):
    import resource

    write_image("a.png", torch.rand(128, 128))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        printed = rlrp(f"decompose a.png -o out --max-iter 1 --format {suffix}", status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"a.cartoon.{suffix}: File too large" in printed.err
    assert list(contents()) == ["a.report.json"]


def test_ctrl_c_keeps_what_was_solved(rlrp, photos, monkeypatch):
    photos("in/a.png")
    photos("in/b.png", size=(20, 20))
    solve = FolderSolver.solve

    def interrupted(self, images, *arguments):
        if images[0].shape[-1] == 20:
            raise KeyboardInterrupt
        return solve(self, images, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(FolderSolver, "solve", interrupted)
        rlrp("decompose in -o out", status=130)
    assert "1 finished earlier, 1 decomposed" in rlrp("decompose in -o out").out


@pytest.mark.skipif(sys.platform != "linux", reason="torchrun is fully supported only there")
def test_two_processes_do_each_file_once_even_if_one_has_only_failures(rlrp, photos):
    photos("in/b.png", "in/d.png", "in/f.png")
    for name in "ace":
        Path(f"in/{name}.png").touch()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    done = subprocess.run(
        [sys.executable, *f"{launch} -m rlrp_torch decompose in -o out --device cpu".split()],
        capture_output=True,
        text=True,
    )
    assert done.returncode != 0
    outcomes = dict(re.findall(r"process (\d): ([^;]+);", done.stdout))
    assert outcomes == {"0": "3 failed", "1": "3 decomposed"}, done.stderr
    assert "3 finished earlier" in rlrp("decompose in -o out", status=1).out


def test_a_first_version_report_opens_and_a_newer_one_is_refused(tmp_path):
    report = Report.read(SAMPLE)
    assert report.finished and report.pages[0]["weights"].keys() == {"tau", "mu", "c"}
    newer = tmp_path / "a.report.json"
    newer.write_text(json.dumps({**json.loads(SAMPLE.read_text()), "version": 2}))
    with pytest.raises(ValueError, match="newer release"):
        Report.read(newer)
