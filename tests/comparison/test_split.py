"""What a paper on decomposition reports: the parts' scores, rivals' pictures, and figures."""

import csv
import io
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import torch
from PIL import Image
from skimage.metrics import structural_similarity

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.comparison import Results
from rlrp_torch.comparison.cells import Score
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.comparison.journal import Journal
from rlrp_torch.comparison.plates import plate_figure

SAMPLES = Path(__file__).parents[1] / "samples"
LEVELS = torch.Generator().manual_seed(0)
CARTOON = torch.where(torch.arange(48) < 20, 80, 160).expand(1, 32, 48) / 255
TEXTURE = torch.randint(-10, 11, (1, 32, 48), generator=LEVELS) * 2 / 255
IMAGES = {"wall": (CARTOON + TEXTURE, CARTOON)}
MEASURES = ("cartoon_psnr", "cartoon_ssim", "texture_psnr", "texture_ssim", "correlation")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def halving(observed):
    """Leaves half of the texture in the cartoon."""
    return observed - TEXTURE / 2, TEXTURE[None] / 2


def scores(results, method, **fields):
    (cell,) = results.select(method=method, **fields)
    return [cell.value(name) for name in MEASURES]


def test_the_parts_scores_agree_with_numpy_and_scikit_image():
    def similarity(true, part, level):
        pair = ((each - each.mean() + level)[0].double().numpy() for each in (true, part))
        options = {"gaussian_weights": True, "use_sample_covariance": False}
        return structural_similarity(*pair, data_range=1, **options)

    cartoon = CARTOON + TEXTURE / 2
    results = rl.compare(lambda b: (cartoon[None] + 3, TEXTURE[None] / 2 - 3), IMAGES, "none")
    decibels = -10 * np.log10((TEXTURE / 2).numpy().var())
    expected = [decibels, similarity(CARTOON, cartoon, CARTOON.mean())]
    expected += [decibels, similarity(TEXTURE, TEXTURE / 2, 0.5)]
    expected += [abs(np.corrcoef(cartoon.flatten(), TEXTURE.flatten())[0, 1])]
    assert scores(results, "<lambda>") == pytest.approx(expected, abs=1e-4)


def test_clean_images_show_the_split_and_no_infinity():
    def exact(observed):
        return observed - 0.9 * TEXTURE, 0.9 * TEXTURE[None]

    for images, first in ((IMAGES, "Cartoon PSNR"), ({"a": IMAGES["wall"][0]}, "Correlation")):
        results = rl.compare([halving, exact], images, "none")
        assert str(results).splitlines()[2].split("|")[2].strip() == first
        assert "inf" not in str(results) and "SNR (dB)" not in str(results)
        assert f"**{results.mean('correlation', method='exact')[0]:.3f}**" in str(results)


@pytest.mark.filterwarnings("ignore:no names agree")
@pytest.mark.parametrize(
    "files",
    [
        {"wall.png": "cartoon"},
        {"wall_ours.tif": "cartoon"},
        {"wall.cartoon.png": "cartoon", "wall.texture.png": "grey", "wall.restored.png": "image"},
        {"structure/wall.png": "cartoon", "texture/wall.tif": "texture"},
        {"wall_cartoon.npy": "cartoon 255", "wall_texture.npy": "texture 255"},
    ],
)
@pytest.mark.filterwarnings("ignore:.*is supposed")
def test_a_folder_scores_as_the_method_that_made_it(files):
    cartoon, texture = (part[0] for part in halving(IMAGES["wall"][0][None]))
    pictures = {"cartoon": cartoon, "texture": texture, "image": cartoon + texture}
    pictures |= {f"{name} 255": 255 * part for name, part in pictures.items()}
    for name, part in files.items():
        rl.write_image(Path("theirs", name), (pictures | {"grey": texture + 128 / 255})[part])
    results = rl.compare([halving, "theirs/"], IMAGES, "none", pictures=0)
    assert scores(results, "theirs") == pytest.approx(scores(results, "halving"), abs=1e-3)
    (cell,) = results.select(method="theirs")
    assert cell.seconds is None and cell.snr > 100


@pytest.mark.filterwarnings("error:no names agree")
def test_results_under_a_documented_name_draw_no_warning():
    rl.write_image("theirs/wall.cartoon.png", CARTOON)
    (cell,) = rl.compare("theirs/", IMAGES, "none", pictures=0).select(method="theirs")
    assert cell.cartoon_psnr > 100


def test_a_folder_is_cropped_alike_and_answers_only_for_what_it_has():
    rl.write_image("theirs/wall.png", CARTOON.expand(3, -1, -1))
    rl.write_image("theirs/small.png", CARTOON[:, :20])
    rl.write_image("theirs/mild/wall.png", IMAGES["wall"][0])
    images = IMAGES | dict.fromkeys(("small", "absent"), IMAGES["wall"])
    recipes = {"clean": "none", "mild": "gaussian:0.01", "heavy": "gaussian:0.2"}
    with pytest.warns(UserWarning, match="not made from this run's observations"):
        results = rl.compare("theirs", images, recipes, size=24)
    wall, small, absent = results.select(method="theirs", degradation="clean")
    assert wall.cartoon_psnr > 100 and "20 × 48" in small.error and "has none" in absent.error
    _, mild, heavy = results.select(method="theirs", image="wall")
    assert mild.snr > 100 and mild.correlation is None and heavy.status == "unsupported"


def test_parts_of_clean_images_are_not_scored_as_restorations():
    rl.write_image("theirs/wall.png", CARTOON)
    (cell,) = rl.compare("theirs", IMAGES, pictures=0).select(method="theirs")
    assert cell.snr is None and "the degradation none" in cell.error
    rl.write_image("stated/restored/wall.png", IMAGES["wall"][0])
    with pytest.warns(UserWarning, match="another draw"):
        (cell,) = rl.compare("stated", IMAGES, pictures=0).select(method="stated")
    assert cell.snr > 100


def test_an_image_that_is_named_like_a_part_is_not_taken_for_one():
    images = dict.fromkeys(("wall", "wall_texture"), IMAGES["wall"])
    for name in images:
        rl.write_image(f"theirs/{name}.png", CARTOON)
    assert min(cell.texture_psnr for cell in rl.compare("theirs", images, "none").cells[1::2]) > 100


def test_own_metrics_reach_every_report_and_follow_their_code(capsys):
    def loud(observed):
        print("run" * (observed.shape[-1] == 48), end="")
        return halving(observed)

    def run(function):
        options = {"metrics": {"MAE": function}, "output": "out", "pictures": 0}
        return rl.compare(loud, IMAGES, "none", **options), capsys.readouterr().out

    def error(parts, truth):
        return parts.cartoon.sub_(truth.cartoon).abs().mean()

    expected = float(TEXTURE.abs().mean() / 2)
    results, printed = run(error)
    assert [cell.metrics for cell in results.cells] == [
        {"MAE": None},
        {"MAE": pytest.approx(expected)},
    ]
    assert f"{expected:.5f}" in str(results) and Results.load("out/results.json") == results
    for name in ("cells", "summary"):
        rows = list(csv.DictReader(io.StringIO(Path(f"out/{name}.csv").read_text("utf-8-sig"))))
        assert float(rows[1]["MAE"]) == pytest.approx(expected, rel=1e-5)
    assert (printed, run(error)) == ("run", (results, ""))
    changed, printed = run(lambda parts, truth: parts.texture.max())
    assert printed == "run" and changed.cells[1].value("MAE") == pytest.approx(10 / 255)
    with pytest.raises(ValueError, match=r"the metric MAE failed.*no nothing, only restored"):
        run(lambda parts, truth: parts.nothing)


def test_a_config_names_metrics_and_insets_and_gets_its_figures():
    Path("mine.py").write_text("def peak(parts, truth):\n    return parts.restored.max()\n")
    Path("c.yaml").write_text(
        "methods: median\nimages: camera\nsize: 24\nmetrics: {Peak: mine.py:peak}\n"
        "zoom: {camera.png: [5, 6]}\ndegradations: {a/b: none, A b: 'cauchy:0.1'}\noutput: out\n"
    )
    assert main(["compare", "c.yaml"]) == 0
    assert "Peak" in Path("out/tables.md").read_text("utf-8")
    stems = ("camera-png_a-b", "camera-png_A-b_2")
    files = {path.name: path for path in Path("out/figures").iterdir()}
    assert files.keys() == {f"{stem}.{kind}" for stem in stems for kind in ("png", "pdf")}
    assert Image.open(files[f"{stems[0]}.png"]).format == "PNG"
    assert b"/Type3" not in files[f"{stems[0]}.pdf"].read_bytes()
    assert main(["compare", "c.yaml", "--zoom", "24,3"]) == 1


@pytest.mark.parametrize(("zoom", "corner"), [(None, (300, 20)), ("10,11,6", (7, 8))])
def test_an_inset_shows_the_place_that_is_asked_for_or_that_differs_most(zoom, corner):
    def spoiling(observed):
        cartoon = observed.clone()
        cartoon[..., 20:26, 300:306] = 1
        return cartoon, observed - cartoon

    images = {"wide": torch.rand(1, 40, 320) / 2}
    results = rl.compare([spoiling, lambda b: (b, 0 * b)], images, "none", zoom=zoom)
    figure = plate_figure(results, "none", "wide")
    assert len(figure.axes) == 1 + 2 * 2
    for axes in figure.axes:
        whole, inset = (image.get_array() for image in axes.images)
        left, top = corner
        assert whole.shape == (40, 320, 3) and axes.patches[0].get_xy() == corner
        assert np.array_equal(inset, whole[top : top + 6, left : left + 6])


def test_a_function_keeps_its_fingerprint_in_another_checkout():
    def recipe(checkout):
        helpers = ModuleType("helpers")
        helpers.__file__ = f"{checkout}/helpers.py"
        return lambda image, seed: helpers.noisy(image, seed)

    assert fingerprint(recipe("here")) == fingerprint(recipe("there"))


def test_a_journal_of_the_first_version_is_added_to_and_loses_nothing():
    def entries():
        with closing(sqlite3.connect("journal.sqlite")) as database:
            return set(database.execute("SELECT * FROM entries"))

    shutil.copyfile(SAMPLES / "comparison-journal-v1.sqlite", "journal.sqlite")
    before = entries()
    assert rl.compare("median", IMAGES, "none", output=".", pictures=0).cells[1].correlation
    assert before and before < entries()


def test_the_second_formats_open():
    results = Results.load(SAMPLES / "comparison-results-v2.json")
    assert results.mean("peak", method="median") and results.cells[1].correlation
    with closing(Journal(Path(shutil.copy(SAMPLES / "comparison-journal-v2.sqlite", ".")))) as old:
        (key,) = old._execute("SELECT key FROM entries")
        assert Score(**old.get(key)[0]).correlation == results.cells[1].correlation


def test_the_float_file_beside_a_clipped_texture_is_the_one_that_is_scored():
    dots = torch.ones(1, 32, 32)
    dots[:, ::4, ::4] = 0
    rl.write_image("dots.png", dots)
    (made,) = rl.decompose_files("dots.png", "theirs", tau=0.05, mu=0.1, c=1.0)
    truth = dots - rl.read_image(made.outputs["texture.float"])
    results = rl.compare("theirs", {"dots": (dots, truth)}, "none", pictures=0)
    (cell,) = results.select(method="theirs")
    assert cell.texture_psnr > 100
