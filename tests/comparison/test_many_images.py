import csv
import io
import shutil
import weakref
from contextlib import closing
from pathlib import Path

import torch

import rlrp_torch as rl
from rlrp_torch.comparison import Results, cases
from rlrp_torch.comparison.cells import Cell, Score
from rlrp_torch.comparison.journal import Journal
from rlrp_torch.comparison.report import cells_csv
from rlrp_torch.comparison.tables import failure_table, image_table

SAMPLES = Path(__file__).parents[1] / "samples"


def test_images_are_held_one_at_a_time(tmp_path, monkeypatch):
    for index in range(12):
        rl.write_image(tmp_path / f"{index}.png", torch.rand(8, 8))
    made, subject, held = [], cases._subject, []

    def watched(*arguments):
        found = subject(*arguments)
        made.append(weakref.ref(found.clean))
        return found

    def counting(observed):
        held.append(sum(image() is not None for image in made))
        return observed

    monkeypatch.setattr(cases, "_subject", watched)
    assert len(rl.compare(counting, tmp_path).select(status="ok")) == 2 * 12
    assert set(held) == {1}


def test_the_tables_of_many_images_show_both_ends_and_the_csv_has_all():
    cells = [
        Cell(degradation="d", image=f"i{number}", seed=0, method=method, **score)
        for number in torch.randperm(2000).tolist()
        for method, score in {
            "good": {"snr": float(number)},
            "bad": {"status": "failed", "error": f"no file {number}"},
        }.items()
    ]
    results = Results(cells, {"good": "", "bad": ""}, {}, "")
    table, failures = image_table(results, "d"), failure_table(results)
    ends = [*range(10), *range(1990, 2000)]
    assert table.rows == [[f"i{number}", f"{number}.00", "failed"] for number in ends]
    assert "2,000 images" in table.note
    assert len(failures.rows) == 100 and "1,900 other errors" in failures.note
    assert len(list(csv.DictReader(io.StringIO(cells_csv(results))))) == 4000


def test_the_third_formats_open(tmp_path):
    results = Results.load(SAMPLES / "comparison-results-v3.json")
    assert [cell.beside_others for cell in results.cells] == [False, True]
    copy = shutil.copy(SAMPLES / "comparison-journal-v3.sqlite", tmp_path)
    with closing(Journal(Path(copy))) as journal:
        (key,) = journal._execute("SELECT key FROM entries WHERE method = 'median'")
        score = Score(**journal.get(key)[0])
    assert (score.snr, score.beside_others) == (results.cells[1].snr, True)
