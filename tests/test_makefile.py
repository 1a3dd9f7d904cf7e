import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix" or not shutil.which("make"), reason="needs make")


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


def test_too_old_a_python_is_named_and_its_environment_is_not_reused(tmp_path):
    def make(python):
        makefile = Path(__file__).parents[1] / "Makefile"
        command = ["make", "-f", makefile, ".venv/.usable", f"PYTHON=./{python}"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    old = f"exec '{sys.executable}' -c \"import sys; sys.version_info = (3, 9); $2\""
    script(tmp_path / "old", old)
    script(tmp_path / ".venv/bin/python", old)
    # Installing pip would take seconds.
    script(tmp_path / "new", f"exec '{sys.executable}' \"$@\" --without-pip")
    refused = make("old")
    assert refused.returncode and "3.11 or later is needed, and ./old is not" in refused.stderr
    assert make("new").returncode == 0
    assert (tmp_path / ".venv/bin/python").resolve() == Path(sys.executable).resolve()
