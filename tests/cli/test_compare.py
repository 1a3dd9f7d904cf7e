from pathlib import Path

import pytest

from rlrp_torch.cli import main
from rlrp_torch.comparison import Results
from rlrp_torch.comparison.config import read_config

SAMPLE = Path(__file__).parents[1] / "samples" / "comparison-config-v1.yaml"
SMALL = ["-i", "camera", "--size", "16", "-o", "out", "--pictures", "0"]
OWN_MODEL = """
import torch

class Flat(torch.nn.Module):
    def forward(self, observed, operator):
        return observed.mean().expand_as(observed), 0.5 * (observed - observed.mean())
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_model_from_outside_enters_the_table_by_either_path(capsys):
    Path("outside_model.py").write_text(OWN_MODEL)
    scores = []
    for reference in ("outside_model.py:Flat", "outside_model:Flat"):
        assert main(["compare", "-m", reference, "CLRP", *SMALL]) == 0
        assert "| Flat " in capsys.readouterr().out
        scores.append(Results.load("out/results.json").mean(method="Flat"))
    assert scores[0] == scores[1] is not None


def test_flags_override_the_file():
    assert main(["compare", str(SAMPLE), "--seeds", "1", "--pictures", "0", "-o", "out"]) == 0
    results = Results.load("out/results.json")
    assert list(results.closeness) == ["input", "median", "TV-léger"]
    assert results.degradations == ["noise", "holes"]
    assert len(results.cells) == 3 * 2 * 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(encoding):
    Path("saved.yaml").write_text(SAMPLE.read_text("utf-8"), encoding, newline="\r\n")
    settings = read_config("saved.yaml")
    assert settings == read_config(SAMPLE)
    assert settings["methods"][1]["options"] == {"smoothing": 0.5}


def test_the_version_may_be_quoted():
    Path("quoted.yaml").write_text('version: "1"\nseeds: 2')
    assert read_config("quoted.yaml") == {"seeds": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("method: [CLRP]", "unknown key 'method'; did you mean methods?"),
        ("seeds: [0, 1]", "seeds must be a whole number"),
        ("version: 2\nfuture: 1", "version 2"),
        ("degradations: [{nois: cauchy}]", "'nois'"),
        ("degradations: {noise: cauchy, scale: 0.1}", "in a list"),
        ("methods: [7]", "unknown method '7'"),
        ("degradations: [student-t:0.1,keep=0.5]", "one item of the list or two"),
        ("images: &a [*a]", "inside itself"),
        ("seeds: 1000000000", "limit of 100,000"),
        ("- CLRP", "must map keys"),
    ],
)
def test_a_mistake_in_the_file_gets_one_line(text, message, capsys):
    Path("bad.yaml").write_text(text)
    assert main(["compare", "bad.yaml", *SMALL]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_failed_cell_sets_the_status_but_the_reports_are_written(capsys):
    Path("broken.py").write_text("def model(observed):\n    raise RuntimeError('out of ideas')\n")
    assert main(["compare", "-m", "broken.py:model", "median", *SMALL]) == 1
    assert "model failed: RuntimeError: out of ideas" in capsys.readouterr().err
    assert "out of ideas" in Path("out/tables.md").read_text("utf-8")


def test_empty_and_quoted_values_mean_what_they_seem_to(rlrp):
    Path("c.yaml").write_text(
        'methods: [{method: median, name: , closeness: , options: {smoothing: "2"}}]\n'
        'images: camera\nsize: "32"\ngrey: "true"\ncartoons: ""\noutput: out\n'
    )
    said = rlrp("compare c.yaml").out
    assert "| median " in said and "None" not in said and "32 × 32" in said


def test_names_stay_as_typed():
    Path("c.yaml").write_text(
        "images: [2024, 007]\noutput: 2024-02-01\ncartoons: 1.10\ntune_on:\nseeds: 010\n"
        "methods: {1.10: {method: 2023, options: {gain: 2}}}\ndegradations: {0.10: none}"
    )
    assert read_config("c.yaml") == {
        "images": ["2024", "007"],
        "output": "2024-02-01",
        "cartoons": "1.10",
        "seeds": 10,
        "methods": {"1.10": {"method": "2023", "options": {"gain": 2}}},
        "degradations": {"0.10": "none"},
    }


@pytest.mark.parametrize("flags", ["-i synthetic:1 --size 100000", "-i synthetic:1000000000"])
def test_scenes_past_a_limit_are_refused(flags, rlrp):
    assert "past the limit" in rlrp(f"compare -m median -o out {flags}", 1).err
