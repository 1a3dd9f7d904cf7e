import subprocess
import sys

import pytest

from rlrp_torch.cli import decompose, main

HELP_WITHOUT_TORCH = """
import contextlib, sys
from rlrp_torch.cli import main
for command in ([], ["decompose"], ["degrade"], ["demo"]):
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
sys.exit("torch" in sys.modules)
"""


def test_help_does_not_wait_for_torch():
    done = subprocess.run(
        [sys.executable, "-c", HELP_WITHOUT_TORCH], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("usage: rlrp") == 4


@pytest.mark.parametrize(
    ("fault", "status", "line"),
    [
        (ValueError("two\n  lines"), 1, "rlrp: error: two lines\n"),
        (OSError(13, "Permission denied", "a.png"), 1, "rlrp: error: a.png: Permission denied\n"),
        (KeyboardInterrupt(), 130, "rlrp: interrupted\n"),
    ],
)
def test_a_fault_is_one_line_and_a_status(monkeypatch, capsys, fault, status, line):
    def fail(_):
        raise fault

    monkeypatch.setattr(decompose, "main", fail)
    assert main(["decompose"]) == status
    assert capsys.readouterr().err == line
