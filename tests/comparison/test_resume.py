import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from types import ModuleType

import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import rlrp_torch as rl
from rlrp_torch.comparison import Results, report
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.comparison.journal import Journal

SAMPLES = Path(__file__).parents[1] / "samples"
IMAGES = {name: torch.linspace(0, 1, 40 * 40).view(40, 40) ** i for i, name in enumerate("abc", 1)}


class Loud(nn.Module):
    """Prints its name for each whole image, so that tests see what is computed."""

    def __init__(self, name, gain=1.0):
        super().__init__()
        self.name, self.gain = name, nn.Parameter(torch.tensor(gain))

    def forward(self, observed):
        if observed.shape[-1] == 40:
            print(self.name)
        return self.gain * observed


@pytest.fixture
def computed(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("rlrp_torch.comparison.run.write_report", lambda *_: None)

    def run(*models, images=IMAGES, **options):
        rl.compare({model.name: model for model in models}, images, output=tmp_path, **options)
        return "".join(capsys.readouterr().out.split())

    return run


def test_only_new_and_changed_cells_are_computed(computed):
    assert computed(Loud("x")) == "xxx"
    assert computed(Loud("x")) == ""
    assert computed(Loud("x"), Loud("y")) == "yyy"
    assert computed(Loud("x", gain=0.9), Loud("y")) == "xxx"
    assert computed(Loud("y"), seeds=2) == "yyy"
    assert computed(Loud("y"), images={**IMAGES, "b": 1 - IMAGES["b"]}) == "y"
    assert computed(Loud("y"), degradations="student-t:0.2") == "yyy"
    assert computed(Loud("x"), Loud("y"), redo=["y"]) == "yyy"


def test_a_fingerprint_follows_code_captured_values_and_private_attributes():
    def scale(gain):
        return lambda observed: gain * observed

    def layer(power):
        module = nn.Identity()
        module._power = power
        module.cycle = [module]
        return module

    assert fingerprint(scale(1), layer(1)) == fingerprint(scale(1), layer(1))
    assert fingerprint(scale(1)) != fingerprint(scale(2))
    assert fingerprint(layer(1)) != fingerprint(layer(2))
    assert fingerprint(lambda x: x + 1) != fingerprint(lambda x: x - 1)


def test_an_interrupted_search_goes_on_where_it_stopped(tmp_path, capsys, monkeypatch):
    def scaled(observed, gain=0.5):
        if observed.shape[-1] == 40:
            print(gain)
        return gain * observed

    def search(output):
        row = {"method": scaled, "search": {"gain": [0.1, 2.0]}}
        held_out = {"b": IMAGES["b"]}
        rl.compare([row], {"a": IMAGES["a"]}, tune_on=held_out, trials=6, output=output)

    search(None)
    whole = capsys.readouterr().out.split()
    put, writes = Journal.put, iter(range(5))

    def put_then_interrupt(*arguments):
        put(*arguments)
        if next(writes) == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "put", put_then_interrupt)
        search(tmp_path)
    search(tmp_path)
    assert capsys.readouterr().out.split() == whole


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_resumes_in_another_process(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mortal.py").write_text(
        "import os\n"
        "def model(observed):\n"
        "    if observed.shape[-1] == 40:\n"
        "        if len(observed[0]) == 3 and os.path.exists('fatal'):\n"
        "            os.kill(os.getpid(), 9)\n"
        "        print(len(observed[0]), 'channels')\n"
        "    return observed\n"
    )
    Path("fatal").touch()
    flags = ["-m", "mortal.py:model", "-i", "camera", "astronaut", "--size", "40", "-o", "out"]
    environment = {**os.environ, "PYTHONPATH": str(Path(rl.__file__).parents[1])}
    killed = subprocess.run(
        [sys.executable, "-m", "rlrp_torch", "compare", *flags], env=environment
    )
    assert killed.returncode == -signal.SIGKILL
    assert {path.name for path in Path("out").iterdir()} == {
        report.JOURNAL,
        f".{report.JOURNAL}.lock",
    }

    Path("fatal").unlink()
    results = rl.compare("mortal.py:model", ["camera", "astronaut"], size=40, output="out")
    assert capsys.readouterr().out == "3 channels\n"
    assert len(results.select(method="model", status="ok")) == 2


@pytest.mark.parametrize(("room", "culprit"), [(14_000, report.JOURNAL), (None, "index.html")])
def test_a_full_disk_loses_nothing_finished(room, culprit, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(report, "_figure_stems", lambda results: {})  # They take seconds.
    resource = pytest.importorskip("resource")
    models = {name: Loud(name) for name in "uvwxyz"}
    if room is None:
        rl.compare(models, IMAGES, output=tmp_path / "measured")
        room = (tmp_path / "measured" / culprit).stat().st_size - 10_000
        capsys.readouterr()
    out, limits = tmp_path / "out", resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=culprit):
            rl.compare(models, IMAGES, output=out)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path.name for path in out.iterdir()} <= {report.JOURNAL, *report.FILES} - {"index.html"}
    before = len(capsys.readouterr().out.split())

    rl.compare(models, IMAGES, output=out)
    after, being_written = len(capsys.readouterr().out.split()), culprit == report.JOURNAL
    assert before > 1
    assert before + after == len(models) * len(IMAGES) + being_written
    assert (out / "index.html").read_text("utf-8").rstrip().endswith("</html>")


def test_a_later_run_loses_no_result_and_no_edit(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "score_plot", lambda results: Figure((1, 1)))  # They take seconds.
    monkeypatch.setattr(report, "plate_figure", lambda *_: Figure((1, 1)))

    def run(*names, pictures=1):
        models = {name: Loud(name) for name in names}
        rl.compare(models, {"a": IMAGES["a"]}, output=tmp_path, pictures=pictures)

    def rows(folder):
        return list(Results.load(tmp_path / folder / "results.json").closeness)[1:]

    run("x")
    run("x", "y")
    assert not (tmp_path / "earlier").exists()
    (tmp_path / "figures/mine.png").write_text("mine")
    with pytest.warns(UserWarning, match="earlier.1"):
        run("z", pictures=0)
    assert rows(".") == ["z"] and rows("earlier/1") == ["x", "y"]
    assert len(list(tmp_path.glob("earlier/1/figures/a_*"))) == 2
    assert [path.name for path in tmp_path.glob("figures/*")] == ["mine.png"]

    (tmp_path / "tables.tex").write_text("edited")
    with pytest.warns(UserWarning, match="earlier.2"):
        run("z")
    assert (tmp_path / "earlier/2/tables.tex").read_text() == "edited"
    assert "tabular" in (tmp_path / "tables.tex").read_text()


HELPED = """
import functools, torch, helpers
GAIN = 1

@functools.cache
def shift():
    return 2

class Part:
    def apply(self, x):
        return x * 3 + shift()

class Model(torch.nn.Module):
    @torch.no_grad()
    def forward(self, observed):
        return [Part().apply(x) * GAIN + helpers.offset() for x in observed][0] * 4
"""


def test_a_fingerprint_follows_all_of_the_users_code_that_a_method_reaches(monkeypatch):
    def of(old="", new=""):
        for name, source in (("helpers", "def offset(): return 5"), ("mine", HELPED)):
            monkeypatch.setitem(sys.modules, name, ModuleType(name))
            exec(source.replace(old, new), vars(sys.modules[name]))
        return sys.modules["mine"].Model()

    models = [of(), of(), *(of(digit, "9") for digit in "12345")]
    first, again, *changed = map(fingerprint, models)
    assert first == again and first not in changed


def test_someone_elses_files_are_not_replaced(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(FileExistsError, match=r"index\.html"):
        rl.compare("median", IMAGES, output=tmp_path)
    assert (tmp_path / "index.html").read_text() == "mine"


def test_the_first_journal_format_opens_and_a_newer_one_is_refused(tmp_path):
    path = Path(shutil.copy(SAMPLES / "comparison-journal-v1.sqlite", tmp_path))
    with closing(sqlite3.connect(path)) as database:
        (key,) = database.execute("SELECT key FROM entries").fetchone()
        with closing(Journal(path)) as journal:
            record, picture = journal.get(key)
        assert (record["status"], picture[1:4]) == ("ok", b"PNG")
        database.execute("PRAGMA user_version = 4")
    with pytest.raises(ValueError, match="version 4"):
        Journal(path)
    path.write_text("not a database " * 20)
    with pytest.raises(ValueError, match="start afresh"):
        Journal(path)


def test_the_first_results_format_opens_and_a_newer_one_is_refused(tmp_path):
    sample = SAMPLES / "comparison-results-v1.json"
    assert [cell.method for cell in Results.load(sample).cells] == ["input", "median"]
    for text, message in [
        (sample.read_text().replace('"version": 1', '"version": 4'), "version 4"),
        ("[1]", "does not hold"),
    ]:
        (tmp_path / "other.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            Results.load(tmp_path / "other.json")
