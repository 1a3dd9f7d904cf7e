"""Programs written against the first release keep working."""

import importlib
import subprocess
import sys

import pytest
from released import FOLDER

import rlrp_torch as rl
from rlrp_torch.training.config import differences

LINES = [line.split() for line in (FOLDER / "names.txt").read_text().splitlines()]
LINES = [line for line in LINES if line[0] != "rlrp_torch.data.text"]  # read_yaml has moved.
LINES = [line for line in LINES if line[0] != "rlrp_torch.data.kernel_files"]
INNER = ("cli.folders", "cli.messages", "data.images", "data.picture", "baselines.base")
LINES = [line for line in LINES if not line[0].removeprefix("rlrp_torch.").startswith(INNER)]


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
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_what_never_existed_is_still_missing():
    for path in ("rlrp_torch.data.absent", "rlrp_torch.data.images.absent"):
        with pytest.raises(ModuleNotFoundError):
            importlib.import_module(path)
    assert not any(hasattr(module, "absent") for module in (rl, rl.data, rl.solvers.problem))


def test_a_run_whose_class_has_moved_is_the_same_run():
    def run(path):
        return {"model": {"method": {"class_path": f"rlrp_torch.{path}"}}}

    assert not list(differences(run("solvers.tiling.Tiled"), run("Tiled")))
    assert list(differences(run("UnrolledPPS"), run("UnrolledPDHG")))
