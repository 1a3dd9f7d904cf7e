"""Programs written against the first release keep working."""

import importlib
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import pytest
import torch
from released import FOLDER

import rlrp_torch as rl
from rlrp_torch.training.config import differences

LINES = [line.split() for line in (FOLDER / "names.txt").read_text().splitlines()]
LINES = [line for line in LINES if line[0] != "rlrp_torch.data.text"]  # read_yaml has moved.
LINES = [line for line in LINES if line[0] != "rlrp_torch.data.kernel_files"]
FILE_FLAGS = {"recursive": False, "format": None, "float": False, "overwrite": False}
FILE_FLAGS |= {"max_pixels": 10**6, "mask": None, "blur": None, "boundary": None}


@pytest.mark.parametrize("line", LINES, ids=lambda line: line[0])
def test_every_module_imports_with_its_names(line):
    module = importlib.import_module(line[0])
    assert [name for name in line[1:] if not hasattr(module, name)] == []


def test_former_paths_are_attributes_of_the_package_in_a_new_process():
    program = (
        "import rlrp_torch\n"
        "assert rlrp_torch.data.images.read_image is rlrp_torch.read_image\n"
        "assert rlrp_torch.solvers.tiling.Tiled is rlrp_torch.Tiled\n"
        "assert rlrp_torch.data.formats.png is rlrp_torch.files.formats.png\n"
        "from rlrp_torch.cli.folders.ranks import *\n"
        "choose_device, wait_for_all\n"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_what_never_existed_is_still_missing():
    for path in ("rlrp_torch.data.absent", "rlrp_torch.cli.folders.run.absent"):
        with pytest.raises(ModuleNotFoundError):
            importlib.import_module(path)
    assert not any(hasattr(module, "absent") for module in (rl, rl.data, rl.solvers.problem))


def test_folder_runs_still_take_parsed_flags(tmp_path, monkeypatch):
    from rlrp_torch.cli.folders import degrading, jobs, masks, run, solver, task

    monkeypatch.chdir(tmp_path)
    rl.write_image("a.png", torch.rand(16, 16))
    flags = FILE_FLAGS | {"inputs": [Path("a.png")], "output": Path("noisy"), "seed": 0}
    flags |= {"noise": "cauchy:0.01", "shape": None, "clip": None, "keep": 1.0}
    assert degrading.run(Namespace(**flags)) == 0

    flags = FILE_FLAGS | {"inputs": [Path("noisy")], "output": Path("out"), "quiet": True}
    arguments = Namespace(**flags, tol=0, max_iter=2, device="cpu", unknown="ignored")
    (job,) = jobs.find_jobs(arguments)
    settings, known = solver.Solver(arguments).settings(), masks.Masks(arguments)
    waiting = task.prepare(job, arguments, settings, known)
    assert jobs.output_form(job.source, waiting.pages, arguments)[0] == "png"
    assert run.run(arguments) == 0 and Path("out/a.cartoon.png").exists()
    assert task.prepare(job, arguments, settings, known) is None


def test_a_run_whose_class_has_moved_is_the_same_run():
    def run(path):
        return {"model": {"method": {"class_path": f"rlrp_torch.{path}"}}}

    assert not list(differences(run("solvers.tiling.Tiled"), run("Tiled")))
    assert list(differences(run("UnrolledPPS"), run("UnrolledPDHG")))
