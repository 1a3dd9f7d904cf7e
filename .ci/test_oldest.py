"""Run tests with the small dependencies at the lower bounds that pyproject.toml declares.

They go into a folder of their own, ahead of the environment, which is left as it is. Arguments go
to pytest in place of the usual tests.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
# These take gigabytes, and only work in matching releases.
LARGE = ("torch", "torchvision")
TESTS = ("_support", "files", "folders", "cli", "comparison", "training", "test_figures.py")


def oldest() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    pins = []
    for requirement in project["dependencies"]:
        bound = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
        if bound is None:
            sys.exit(f"{requirement} has no lower bound")
        if bound[1] not in LARGE:
            pins.append(f"{bound[1]}=={bound[2]}")
    return pins


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        install = ["pip", "install", "--no-deps", "--no-compile", "--target", folder, *oldest()]
        subprocess.run([sys.executable, "-m", *install], check=True)
        paths = os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
        tests = sys.argv[1:] or [f"tests/{name}" for name in TESTS]
        # The notebook plugin needs newer packages than the library does.
        command = [sys.executable, "-m", "pytest", "-p", "no:nbmake", *tests]
        return subprocess.run(command, cwd=ROOT, env=os.environ | {"PYTHONPATH": paths}).returncode


if __name__ == "__main__":
    sys.exit(main())
