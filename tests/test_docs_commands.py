"""The manual's shell examples run, in a quick form. `make docs` selects these tests."""

import argparse
import importlib
import os
import re
import subprocess
import zlib
from itertools import pairwise
from pathlib import Path

import pytest
from examples import noisy

import rlrp_torch as rl
from rlrp_torch.cli import demo, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = ("rlrp", "python", "torchrun", "fabric", "make", "pip")
QUICK = {
    "compare": "--size 16 --trials 2",
    "train": "--trainer.max_steps 1 --trainer.devices 1 --trainer.strategy auto --data.crop 16 "
    "--data.batch_size 1 --data.validation_batches 1",
}
READS_IMAGES = re.compile(
    r"decompose|degrade|-i|--tune-on|--cartoons|--data\.(\w*images|cartoons|observed|drawings|materials)"
)
MINE = """
import torch

class MyModel(torch.nn.Module):
    def forward(self, observed):
        return observed.clamp(0.1, 0.9)
"""
pytestmark = pytest.mark.commands


def commands(page):
    """The words of each command, as the shell hands them over."""
    blocks = re.findall(r"^```sh\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    echoes = [f"{name}() {{ printf '%s\\0' {name} \"$@\"; echo; }}" for name in PROGRAMS]
    script = "\n".join(["set -e", "which() { echo $1; }", *echoes, *blocks])
    printed = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True)
    return [line.split("\0")[:-1] for line in printed.stdout.splitlines()]


def supply_images(words):
    """Make the files and folders that an example takes the reader to have."""
    for before, word in pairwise(words):
        path = Path(word)
        if READS_IMAGES.fullmatch(before) and not path.exists():
            for file in [path] if path.suffix else [path / f"{name}.png" for name in "ab"]:
                rl.write_image(file, noisy(24, seed=zlib.crc32(bytes(file))).expand(3, -1, -1))


def run_rlrp(words):
    if words[0] == "train" and any("experiments/configs" in word for word in words):
        # These need the research images, so only their settings are read.
        with pytest.raises(SystemExit, match=r"^0$"):
            main([*words, "--print_config"])
        return
    if words[0] == "check":  # It needs a GPU, and its own tests run it on a simulated one.
        with pytest.raises(SystemExit, match=r"^0$"):
            main([*words, "--help"])
        return
    supply_images(words)
    assert main([*words, *QUICK.get(words[0], "").split()]) == 0, words


def check_flags(module, flags, monkeypatch):
    """The experiments have tests of their own, in their quick modes."""

    def parse_and_stop(parser, *_):
        assert parser.parse_known_args(flags)[1] == []
        raise SystemExit("parsed")

    with monkeypatch.context() as patched, pytest.raises(SystemExit, match="parsed"):
        patched.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
        importlib.import_module(module).main()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```sh" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there.
    monkeypatch.setattr(demo, "_SIZE", (64, 80))
    Path("experiments").symlink_to(ROOT / "experiments")
    Path("mine.py").write_text(MINE)
    for program, *words in commands(page):
        if program in ("torchrun", "fabric"):  # One process stands for the launcher's several.
            run_rlrp(words[words.index("rlrp_torch" if program == "torchrun" else "rlrp") + 1 :])
        elif program == "rlrp":
            if words[0] == "train" and "-o" not in words:  # Or it would resume the last one.
                words += ["-o", f"runs/{len(list(Path().glob('runs/*')))}"]
            run_rlrp([word.replace("TASK", "denoising") for word in words])
        elif program == "python":
            check_flags(words[1], words[2:], monkeypatch)
        elif program == "make":
            subprocess.run(["make", "--dry-run", "-C", ROOT, *words], check=True)
