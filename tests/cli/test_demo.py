import re
from pathlib import Path

from rlrp_torch.cli import demo
from rlrp_torch.files.images import read_image


def test_the_demo_improves_every_case_and_keeps_an_earlier_figure(rlrp, monkeypatch):
    monkeypatch.setattr(demo, "_SIZE", (64, 80))
    Path("demo.png").write_text("earlier")
    scores = re.findall(r"([\d.]+) -> ([\d.]+)", rlrp("demo").out)
    assert len(scores) == 6
    assert all(float(after) > float(before) + 1 for before, after in scores)
    assert read_image("demo-2.png").shape[1] > 4 * 192
    assert "--overwrite" in rlrp("demo -o demo.png", status=1).err
    assert Path("demo.png").read_text() == "earlier"
