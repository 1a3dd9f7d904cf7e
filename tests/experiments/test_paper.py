"""Every script of the paper in its quick mode."""

import importlib

import numpy as np
import pytest
import torch
from PIL import Image

from experiments import datasets
from experiments.paper import convergence, protocol, readings
from rlrp_torch.comparison.entrants import entrants

pytestmark = pytest.mark.filterwarnings("ignore:PDHG may diverge", "ignore:.*did not converge")


@pytest.fixture
def quick(tmp_path, monkeypatch):
    monkeypatch.setattr("rlrp_torch.comparison.run.write_report", lambda *_: None)

    def run(script, *methods):
        flags = ["--work", str(tmp_path), "--methods", *methods] if methods else []
        main = importlib.import_module(f"experiments.paper.{script}").main
        main(["--quick", "--output", str(tmp_path), *flags])
        return tmp_path

    return run


def rows_of(path, method):
    rows = [line.replace("*", "").split("|")[1:-1] for line in path.read_text("utf-8").splitlines()]
    return [[text.strip() for text in row[1:]] for row in rows if row and row[0].strip() == method]


@pytest.mark.parametrize("table", ["denoising", "mask", "sampling", "blur"])
def test_a_table_has_every_printed_figure_beside_its_own(table, quick):
    folder = quick(table, "RLRP", "median")
    printed = [row["snr"] for row in protocol.printed(table).values() if row["method"] == "RLRP"]
    rows = rows_of(folder / f"{table}.paper.md", "RLRP")
    assert sorted(row[1] for row in rows) == sorted(printed)
    assert all(np.isfinite(float(row[0])) for row in rows)
    tuned, degraded = (rows_of(folder / f"{table}.tuned.md", name) for name in ("RLRP", "input"))
    assert float(tuned[-1][0]) > float(degraded[-1][0])


@pytest.mark.parametrize("task", ["denoise", "denoise-synthetic", "mask", "sampling", "blur"])
def test_every_method_accepts_the_papers_settings(task):
    rows = entrants([protocol.at_paper_settings(method, task) for method in protocol.METHODS])
    assert tuple(row.name for row in rows) == protocol.METHODS


def test_the_sweeps_order_their_noises(quick):
    for faint, strong, _ in rows_of(quick("intensity", "RLRP") / "intensity.md", "input"):
        assert float(faint) > float(strong)
    rows = rows_of(quick("noise_types", "RLRP") / "noise_types.md", "input")
    assert len(rows) == 2
    for student, cauchy, _, _ in rows:
        assert float(student) > float(cauchy)


def test_the_figures_are_pictures(quick):
    quick("convergence")
    sizes = {file.name: Image.open(file).size for file in quick("decompositions").iterdir()}
    assert sizes.keys() == {"convergence.png", "decompositions.jpg", "methods.jpg"}
    assert min(map(min, sizes.values())) > 300


@pytest.mark.parametrize("curves", [convergence.pps_curves, convergence.pdhg_curves])
def test_the_solvers_keep_within_the_theorems_bounds(curves):
    measured, bound = curves(datasets.boy(None)[:, :12, :12], 40)
    assert (measured > 0).all()
    assert (measured <= bound).all()
    assert (measured / bound).max() > 0.01, "a looser bound would hold for a wrong solver too"


def test_every_reading_gets_a_row(quick):
    text = (quick("readings") / "readings.md").read_text("utf-8")
    assert all(r.name in text for group in readings.READINGS.values() for r in group)
    assert "NaN" not in text


def test_every_tenth_training_file_is_held_out(tmp_path):
    for group in ("grey", "colour"):
        (tmp_path / "train" / group).mkdir(parents=True)
        for index in range(1, 21):
            Image.new("L", (9, 7), index).save(
                tmp_path / "train" / group / f"{group}{index:02}.png"
            )
    crops = datasets.tuning_images(tmp_path, size=4)
    assert sorted(crops) == ["colour10", "colour20", "grey10", "grey20"]
    torch.testing.assert_close(crops["grey20"], torch.full((1, 4, 4), 20 / 255))
    with pytest.raises(FileNotFoundError, match=r"docs/data\.md"):
        datasets.restoration_images(tmp_path)
