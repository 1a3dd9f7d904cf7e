import shlex
from pathlib import Path

import pytest

from rlrp_torch.cli import main
from rlrp_torch.files.images import write_image
from rlrp_torch.noise.kinds import add_noise
from rlrp_torch.simulation.samples import sample_image


@pytest.fixture
def rlrp(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, checks its status and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        returned = main(shlex.split(line))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


@pytest.fixture
def photos(rlrp):
    """Writes a different small noisy photograph under each name."""
    camera = sample_image("camera")

    def write(*names, size=(24, 32)):
        for seed, name in enumerate(names):
            crop = camera[:, 100 + 9 * seed :, 220:][:, : size[0], : size[1]]
            noisy = add_noise(crop, "student-t", 0.03, clip=True, seed=seed)
            write_image(Path(name), noisy, overwrite=True)

    return write
