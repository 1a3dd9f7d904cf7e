import os
from pathlib import Path

import pytest
import yaml

from rlrp_torch.cli import main

SHORT = ["--data.crop=16", "--data.validation_batches=1", "--model.method.layers=2"]


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there.
    Path("empty.yaml").write_text("version: 1")


def started(settings):
    """Whether the steps are learned, and whether the bundled photographs are used."""
    learn = settings["model"]["method"]["init_args"].get("learn") or ()
    return "steps" in learn, "astronaut" in (settings["data"]["images"] or ())


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], (True, True)),
        (["--data.observed=noisy"], (True, False)),
        (["--model.method.learn=[tau]", "--data.crop=400"], (False, False)),
        (["--model.method=UnrolledPDHG"], (False, True)),
        (["-c", "empty.yaml"], (False, False)),
    ],
)
def test_the_starter_settings_fill_only_what_flags_leave_open(flags, expected, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["train", *flags, "--print_config"])
    assert started(yaml.safe_load(capsys.readouterr().out)) == expected


@pytest.mark.parametrize("config", [[], ["-c", "empty.yaml"]], ids=["with", "without"])
def test_a_run_resumes_with_the_starter_settings_only_if_it_began_with_them(config):
    assert main(["train", *config, *SHORT, "--trainer.max_steps=1"]) == 0
    assert main(["train", *SHORT, "--trainer.max_steps=2"]) == 0
    recorded = yaml.safe_load(Path("runs/train/config.yaml").read_text())
    assert started(recorded) == (not config, not config)


@pytest.mark.parametrize(
    ("flag", "steps"),
    [("--data.crop=32", 600), ("--data.images=clean", -1), ("--trainer.max_time=00:01:00:00", -1)],
)
def test_noisy_images_alone_train_longer_unless_a_time_is_given(flag, steps, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["train", "--data.observed=noisy", flag, "--print_config"])
    assert yaml.safe_load(capsys.readouterr().out)["trainer"]["max_steps"] == steps
