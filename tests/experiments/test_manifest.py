"""The experiments refuse images other than those of the manifest."""

import csv
import hashlib
import re
from pathlib import Path, PurePosixPath

import pytest
from PIL import Image

from experiments import datasets, manifest, real_cases
from experiments.manifest import DataMismatchError

ROOT = Path(__file__).parents[2]
KODAK = ["test/kodak/a.png", "test/kodak/b.png"]
FILES = ["paper/barbara.png", *KODAK, "test_real/drawings/a.png", "test_real/materials/a.png"]


def paint(file, grey):
    file.parent.mkdir(parents=True, exist_ok=True)
    Image.new("L", (8, 8), grey).save(file)


@pytest.fixture
def data(tmp_path, monkeypatch, other_data):
    """A small folder with a manifest of its own, and the check turned on."""
    lines = ["path,sha256"]
    for grey, name in enumerate(FILES):
        paint(tmp_path / name, grey)
        lines.append(f"{name},{hashlib.sha256((tmp_path / name).read_bytes()).hexdigest()}")
    (tmp_path / "manifest.csv").write_text("\n".join(lines))
    monkeypatch.setattr(manifest, "MANIFEST", tmp_path / "manifest.csv")
    monkeypatch.delenv(manifest.OTHER_DATA)
    return tmp_path


def test_listed_files_are_read_and_each_is_hashed_once(data, monkeypatch):
    hashed, digest = [], hashlib.file_digest
    monkeypatch.setattr(hashlib, "file_digest", lambda f, kind: hashed.append(f) or digest(f, kind))
    (data / "test/kodak/.DS_Store").touch()
    for _ in range(2):
        images = [datasets.load(data, name) for name in datasets.listing(data, "test/kodak")]
    assert [round(255 * image.mean().item()) for image in images] == [1, 2]
    assert len(hashed) == 2


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("paper/barbara.png", datasets.barbara),
        ("test/kodak/b.png", lambda data: datasets.listing(data, "test/kodak")),
        ("test_real/drawings/a.png", real_cases.blends),
    ],
)
def test_a_changed_file_is_named(data, name, read):
    paint(data / name, 99)
    with pytest.raises(DataMismatchError, match=re.escape(f"{data / name} has another SHA-256")):
        read(data)


def test_missing_and_extra_files_are_named(data):
    (data / KODAK[0]).rename(data / "test/kodak/c.png")
    with pytest.raises(DataMismatchError, match=r"a\.png is missing\n.*c\.png is not in the man"):
        datasets.listing(data, "test/kodak")
    with pytest.raises(DataMismatchError, match=r"c\.png is not in the manifest"):
        datasets.load(data, "test/kodak/c.png")


def test_other_images_can_be_used_knowingly(data, monkeypatch, capsys):
    paint(data / "test/kodak/c.png", 255)
    monkeypatch.setenv(manifest.OTHER_DATA, "0")
    with pytest.raises(DataMismatchError, match=f"{manifest.OTHER_DATA}=1"):
        datasets.listing(data, "test/kodak")
    monkeypatch.setenv(manifest.OTHER_DATA, "1")
    manifest._announce_waiver.cache_clear()
    assert datasets.load(data, datasets.listing(data, "test/kodak")[2]).min() == 1
    assert capsys.readouterr().err.count("not checked") == 1


def test_the_command_names_every_fault(data, monkeypatch, capsys):
    monkeypatch.setenv(manifest.OTHER_DATA, "1")  # Asking for the check outweighs it.
    paint(data / "paper/unused.png", 0)
    assert manifest.main([f"--data={data}"]) == 0
    assert "All 5 files match" in capsys.readouterr().out
    paint(data / "paper/barbara.png", 99)
    paint(data / "test/kodak/c.png", 0)
    (data / "test_real/drawings").rename(data / "elsewhere")
    assert manifest.main([f"--data={data}"]) == 1
    assert capsys.readouterr().out.splitlines() == [
        f"{data / 'paper/barbara.png'} has another SHA-256 checksum than in the manifest",
        f"{data / 'test/kodak/c.png'} is not in the manifest",
        f"{data / 'test_real/drawings'} is missing",
    ]
    assert manifest.main([f"--data={data}", "--only", "test_real/materials/"]) == 0
    assert manifest.main([f"--data={data}", "--only", "test"]) == 1
    with pytest.raises(SystemExit, match="2"):
        manifest.main([f"--data={data}", "--only", "tset"])


def test_the_manifest_covers_the_configs_and_agrees_with_the_manual():
    rows = list(csv.DictReader(manifest.MANIFEST.read_text("utf-8").splitlines()))
    assert len({row["path"] for row in rows}) == len(rows)
    assert all(re.fullmatch("[0-9a-f]{64}", row["sha256"]) for row in rows)
    folders = {str(PurePosixPath(row["path"]).parent) for row in rows}
    configs = "".join(f.read_text("utf-8") for f in (ROOT / "experiments/configs").glob("*.yaml"))
    assert set() < set(re.findall(r"\bdata/([\w/]+)", configs)) <= folders
    page = (ROOT / "docs/data.md").read_text("utf-8")
    assert [folder for folder in folders if f"`{folder}/`" not in page] == []
    assert {row["source"] for row in rows if row["source"].split()[-1] not in page} == set()
