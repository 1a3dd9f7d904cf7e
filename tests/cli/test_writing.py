"""Runs that meet in one folder, names and folders that the system limits, and odd terminals."""

import errno
import io
import os
import pkgutil
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import rlrp_torch as rl
from rlrp_torch._support import atomic
from rlrp_torch.cli import demo, main
from rlrp_torch.files.formats import png
from rlrp_torch.folders import outputs
from rlrp_torch.folders.solver import FolderSolver

TRAIN = (
    "train --model.method toy_methods.Smoother --data.crop 16 --data.batch_size 1 --data.scenes 1 "
    "--data.validation_batches 1 --trainer.max_steps 1 --trainer.accelerator cpu "
    "--trainer.logger false"
)
COMPARE = "compare -m median -i camera --size 16 --pictures 0"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits")


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there.


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir() if path.is_file()}


def before_first(monkeypatch, owner, name, action):
    """Do something just before the first call of a function."""
    function = getattr(owner, name)

    def delayed(*args, **options):
        monkeypatch.setattr(owner, name, function)
        action()
        return function(*args, **options)

    monkeypatch.setattr(owner, name, delayed)


@pytest.mark.parametrize(
    ("texture", "status", "said"), [(3, 1, "another texture"), (None, 0, "1 finished earlier")]
)
def test_a_run_that_is_overtaken_replaces_nothing(rlrp, photos, monkeypatch, texture, status, said):
    photos("a.png")
    faster = {}

    def overtake():
        rl.decompose_files("a.png", "out", texture=texture)
        Path("out/a.cartoon.png").write_text("retouched")
        faster.update(contents())

    before_first(monkeypatch, FolderSolver, "solve", overtake)
    assert said in "".join(rlrp("decompose a.png -o out", status))
    assert contents() == faster


def test_a_run_that_is_writing_is_not_taken_for_a_dead_one(rlrp, photos, monkeypatch):
    photos("a.png", "b.png")
    outcomes = []
    second = threading.Thread(
        target=lambda: outcomes.extend(rl.decompose_files(".", "out", texture=3, max_iter=1))
    )

    def start_second():
        second.start()
        second.join(0.5)

    before_first(monkeypatch, png, "write", start_second)
    rlrp("decompose a.png -o out --max-iter 1")
    second.join()
    assert [outcome.status for outcome in outcomes] == ["failed", "decomposed"]
    assert "another texture" in outcomes[0].error and not list(Path("out").glob(".*"))


@pytest.mark.parametrize(
    ("command", "owner", "name"),
    [
        (TRAIN, "lightning.pytorch:Trainer", "fit"),
        (COMPARE, "rlrp_torch.comparison.run", "write_report"),
    ],
    ids=["train", "compare"],
)
def test_a_folder_in_use_is_refused(rlrp, monkeypatch, command, owner, name):
    def second_run():
        before = contents()
        assert "another run is writing to out" in rlrp(f"{command} -o out", status=1).err
        assert contents() == before

    before_first(monkeypatch, pkgutil.resolve_name(owner), name, second_run)
    rlrp(f"{command} -o out")
    assert not list(Path("out").glob(".*"))


@pytest.fixture
def small_demo(monkeypatch):
    monkeypatch.setattr(demo, "_SIZE", (16, 16))
    monkeypatch.setattr(demo, "_CASES", dict(list(demo._CASES.items())[:1]))


def test_two_demos_keep_both_figures(rlrp, monkeypatch, small_demo):
    before_first(monkeypatch, rl.Automatic, "split", lambda: Path("demo.png").write_text("first"))
    assert "demo-2.png" in rlrp("demo --classical").out
    assert Path("demo.png").read_text() == "first"


def test_a_drive_without_locks_is_written_to(rlrp, photos, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    acquire = atomic.FileLock.acquire
    monkeypatch.setattr(atomic.FileLock, "acquire", refuse)
    photos("a.png")
    assert rlrp("decompose a.png -o out --max-iter 1").out.startswith("1 decomposed;")
    unlocked = contents()
    monkeypatch.setattr(atomic.FileLock, "acquire", acquire)
    rlrp("decompose a.png -o out --max-iter 1 --overwrite")
    assert len(unlocked) == 4 and contents() == unlocked


@pytest.mark.parametrize(
    "command",
    ["decompose a.png", "degrade a.png", "demo --classical", TRAIN, COMPARE],
    ids=lambda command: command.split()[0],
)
def test_a_code_page_that_lacks_a_letter_fails_no_command(photos, monkeypatch, small_demo, command):
    photos("a.png")
    streams = [io.TextIOWrapper(io.BytesIO(), "cp1252") for _ in range(2)]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", streams[0])
        patch.setattr(sys, "stderr", streams[1])
        assert main([*command.split(), "-o", "out_10μm"]) == 0
    assert rb"out_10\u03bcm" in b"".join(stream.buffer.getvalue() for stream in streams)


@posix_only
def test_the_work_goes_on_when_the_reader_of_a_pipe_has_left(photos, monkeypatch):
    photos("in/a.png", "in/b.png")
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main(["degrade", "in", "-o", "out"]) == 0
    assert contents().keys() == {"a.png", "b.png"}


@posix_only
@pytest.mark.parametrize("letter", ["a", "μ"])
def test_the_longest_legal_name_works_and_a_longer_one_is_named(rlrp, photos, letter):
    stem = letter * ((255 - len(".restored.png")) // len(letter.encode()))
    photos(f"{stem}.png", f"{stem}abcde.png")
    rlrp(f"decompose {stem}.png -o out --max-iter 1")
    assert f"{stem}.restored.png" in contents()
    said = rlrp(f"decompose {stem}abcde.png -o out --max-iter 1", status=1).err
    assert f"out/{stem}abcde." in said and "name too long" in said and "out/." not in said


@pytest.mark.parametrize(
    "command",
    ["decompose a.png", "degrade a.png", "demo --classical", TRAIN, COMPARE],
    ids=lambda command: command.split()[0],
)
@pytest.mark.parametrize("code", [errno.EACCES, errno.EROFS])
def test_a_read_only_folder_is_named(rlrp, photos, monkeypatch, small_demo, command, code):
    photos("a.png")
    Path("out").mkdir()

    def refusing(function):  # Permissions alone would not stop an administrator.
        def call(path, *args, **options):
            if not isinstance(path, int) and Path(path).parent.name == "out":
                raise OSError(code, os.strerror(code), str(path))
            return function(path, *args, **options)

        return call

    for name in ("os.open", "os.unlink", "io.open", "builtins.open"):
        module, function = name.split(".")
        monkeypatch.setattr(name, refusing(getattr(sys.modules[module], function)))
    (line,) = rlrp(f"{command} -o out", status=1).err.splitlines()
    assert os.strerror(code) in line and f"out{os.sep}" in line and f"{os.sep}." not in line


@posix_only
@pytest.mark.parametrize("command", ["decompose --max-iter 1", "degrade"])
def test_a_size_limit_that_stops_a_stack_names_its_output(rlrp, monkeypatch, command):
    import resource

    tifffile.imwrite("a.tif", np.float32(torch.rand(6, 32, 32)))
    monkeypatch.setattr(outputs, "_MEMORY_BYTES", 100)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, limits[1]))
    try:
        said = rlrp(f"{command} a.tif -o out", status=1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "out/a." in said and ".tif: File too large" in said


def test_one_device_trains_in_a_slurm_job_of_several_tasks(rlrp):
    os.environ |= {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job"}
    rlrp(f"{TRAIN} -o out")
    assert Path("out/model.safetensors").exists()
    (line,) = rlrp(f"{TRAIN} -o two --trainer.num_nodes 2", status=1).err.splitlines()
    assert "--ntasks-per-node" in line
