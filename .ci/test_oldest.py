"""Run tests with the dependencies at the lower bounds that pyproject.toml declares.

They go into a folder of their own, ahead of the environment, which is left as it is. The small
dependencies are tried in one run, and torch in another.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
# These only work in matching releases, and with the GPU libraries that they were built for.
TORCH = ("torch", "torchvision")
SMALL_TESTS = ("_support", "files", "folders", "cli", "comparison", "training", "test_figures.py")
TORCH_TESTS = (
    *("_support", "test_docs.py", "test_release.py"),
    *(f"solvers/test_{name}.py" for name in ("devices", "replay", "sweeps", "transforms")),
)


def oldest() -> dict[str, str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    pins = {}
    for requirement in project["dependencies"]:
        bound = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
        if bound is None:
            sys.exit(f"{requirement} has no lower bound")
        pins[bound[1]] = f"{bound[1]}=={bound[2]}"
    return pins


def run(requirements: list[str], tests: tuple[str, ...]) -> int:
    with tempfile.TemporaryDirectory() as parent:
        folder = f"{parent}/site-packages"  # So that they count as installed, and not as ours.
        install = ["pip", "install", "--quiet", "--no-compile", "--target", folder, *requirements]
        subprocess.run([sys.executable, "-m", *install], check=True)
        paths = os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
        # The notebook plugin needs newer packages than the library does.
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-p",
            "no:nbmake",
            *(f"tests/{t}" for t in tests),
        ]
        return subprocess.run(command, cwd=ROOT, env=os.environ | {"PYTHONPATH": paths}).returncode


def main() -> int:
    pins = oldest()
    large = [pins.pop(name) for name in TORCH]
    return run(["--no-deps", *pins.values()], SMALL_TESTS) or run(large, TORCH_TESTS)


if __name__ == "__main__":
    sys.exit(main())
