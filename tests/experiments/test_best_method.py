from statistics import fmean

import pytest

import rlrp_torch as rl
from experiments import best_method, real_cases
from rlrp_torch.comparison import run
from rlrp_torch.metrics import part_psnr


def test_the_page_has_measured_scores_and_keeps_earlier_jobs(tmp_path, monkeypatch):
    def store(results, folder):
        (folder / "results.json").write_text(results.to_json())

    monkeypatch.setattr(run, "write_report", store)
    flags = [f"--work={tmp_path}", f"--output={tmp_path}/page.md", "--trials=1"]
    best_method.main([*flags, "--jobs", "triples", "--methods", "decompose", "RTV"])
    best_method.main([*flags, "--jobs", "camera", "noisy-blends", "--methods", "median", "L0"])
    lines = (tmp_path / "page.md").read_text("utf-8").replace("*", "").splitlines()
    rows = [[text.strip() for text in line.split("|")[1:-1]] for line in lines if "|" in line]

    pairs = real_cases.triples(None).values()
    ours, theirs = (
        fmean(part_psnr(cartoon, method(image).cartoon).item() for image, cartoon in pairs)
        for method in (rl.decompose, rl.baselines.get("RTV"))
    )
    (verdict,) = (row for row in rows if row[0] == "Guennec")
    assert verdict[1:3] == ["decompose", "RTV"]
    assert float(verdict[3].split()[0]) == pytest.approx(ours - theirs, abs=0.006)
    (filtered,) = (row for row in rows if row[0] == "RTV")
    assert filtered[1] == "not run"
    assert float(filtered[2].split()[0]) == pytest.approx(theirs, abs=0.006)
    shots = fmean(rl.psnr(*pair).item() for pair in real_cases.camera_shots(None).values())
    (observed,) = (row for row in rows if row[0] == "input")
    assert float(observed[1].split()[0]) == pytest.approx(shots, abs=0.006)
