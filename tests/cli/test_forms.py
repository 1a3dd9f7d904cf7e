"""One image gives the same figures in every command, however it is stored."""

import json
import os
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from PIL import Image

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.comparison import Results
from rlrp_torch.files.models import StoredModel
from rlrp_torch.files.reading import Reading
from rlrp_torch.simulation.samples import sample_image

CLEAN = sample_image("chelsea")[:, 90:114, 150:178].mul(255).round().permute(1, 2, 0).numpy()
HOLE = np.zeros((24, 28, 1), bool)
HOLE[:5, :6] = True
UNITS = [
    *(("uint8", 255), ("uint16", 65535), ("int32", 255), ("int64", 65535)),
    *((kind, white) for kind in ("float32", "float64") for white in (1, 255, 4095, 65535)),
]
LAYOUTS = ["tif", "planar.tif", "big-endian.tif", "npy", "first.npy", "fortran.npy", "mat"]
TRAIN = (
    "train --model.method toy_methods.Smoother --data.crop 16 --data.batch_size 2 "
    "--data.validation_batches 1 --trainer.max_steps 2 --trainer.accelerator cpu "
    "--trainer.logger false --model.loss mse"
)
pytestmark = pytest.mark.filterwarnings("ignore:no usable image is set aside")


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there.


def store(samples, layout, name="a.img"):
    """Always under one name, which seeds a comparison's noise. Formats are told by content."""
    planes = np.moveaxis(samples, 2, 0)
    with Path(name).open("wb") as file:
        if layout == "mat":
            scipy.io.savemat(file, {"image": samples})
        elif layout == "planar.tif":
            tifffile.imwrite(file, planes, photometric="rgb", planarconfig="separate")
        elif layout.endswith("tif"):
            order = ">" if layout == "big-endian.tif" else "<"
            tifffile.imwrite(file, samples, photometric="rgb", byteorder=order)
        else:
            arrays = {"first.npy": planes, "fortran.npy": np.asfortranarray(samples)}
            np.save(file, arrays.get(layout, samples))


def written(pattern):
    """The output as the next command would take it."""
    (path,) = Path().glob(pattern)
    return Reading().clean(path)[0][0].filled


def figures(folder, kind, white, layout, holes):
    """What each command and each score makes of the image in one form."""
    samples = (CLEAN * (white / 255)).astype(kind)
    nodata = white if kind.startswith("u") else -99
    flag = f"nodata={nodata}" if holes else "max_pixels=9999"
    option = "--" + flag.replace("_", "-")
    with chdir(folder), warnings.catch_warnings(action="ignore"):
        store(np.where(HOLE & holes, nodata, samples).astype(kind), layout)
        for line in (
            f"decompose a.img -o parts --float --max-iter 5 --tol 0 {option}",
            f"degrade a.img -o noisy --float --clip -d gaussian:0.1,blur=mean:3 {option}",
            f"{TRAIN} -o run --data.images a.img --data.{flag}",
            "decompose a.img -o learned --float --model run/model.safetensors --trust toy_methods "
            + option,
            f"compare -m median -i a.img -o tables --pictures 0 {option}",
        ):
            assert main(line.split()) == 0
        cells = Results.load("tables/results.json").cells
        # Like `decompose`, the scores take no array of 32 or 64-bit integers.
        samples = 1.0 * samples if kind.startswith("int") else samples
        array = np.ma.array(samples, mask=np.broadcast_to(HOLE & holes, samples.shape))
        scores, flipped = (rl.psnr, rl.ssim), np.uint8(CLEAN[::-1])
        return {
            "decompose": written("parts/a.restored.*"),
            "degrade": written("noisy/a.*"),
            "train": dict(StoredModel.read("run/model.safetensors").weights),
            "model": written("learned/a.restored.*"),
            "compare": torch.tensor([[cell.snr, cell.psnr, cell.ssim] for cell in cells]),
            "arrays": torch.cat([f(array, samples[::-1], peak=white).float() for f in scores]),
            "files": torch.cat([f("a.img", flipped, known=~HOLE[..., 0]) for f in scores]),
        }


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    environment = os.environ.copy()
    folders = [tmp_path_factory.mktemp("bytes") for _ in range(2)]
    yield [figures(folders[holes], "uint8", 255, "tif", holes) for holes in (False, True)]
    os.environ.clear()
    os.environ.update(environment)


@settings(max_examples=5)
@given(units=st.sampled_from(UNITS[1:]), layout=st.sampled_from(LAYOUTS), holes=st.booleans())
@example(units=("float32", 255), layout="first.npy", holes=True)
def test_every_form_of_an_image_gives_the_same_figures(
    tmp_path_factory, monkeypatch, expected, units, layout, holes
):
    monkeypatch.setattr("rlrp_torch.comparison.run.write_report", only_results)
    found = figures(tmp_path_factory.mktemp("form"), *units, layout, holes)
    torch.testing.assert_close(found, expected[holes], atol=3e-4, rtol=0)


def only_results(results, folder):
    """Plots take most of a small comparison's time."""
    (folder / "results.json").write_text(results.to_json())


def test_a_supposed_range_is_noted_once_and_can_be_set(rlrp):
    Path("in").mkdir()
    for name in "ab":
        np.save(f"in/{name}.npy", CLEAN)
    said = rlrp("degrade in -o out --noise gaussian:0.1").err
    assert said.count("\n") == 1 and "a.npy" in said and "0 to 255 is supposed" in said
    assert rlrp("degrade in -o set --noise gaussian:0.1 --white 1000").err == ""
    assert rlrp("degrade in -o own --noise gaussian:5").err == ""  # Above 1 it is in their units.
    deviations = [(np.load(f"{name}/a.npy") - CLEAN).std() for name in ("out", "set", "own")]
    assert deviations == pytest.approx([25.5, 100, 5], rel=0.05)


def test_given_weights_stay_in_a_float_files_units_unless_white_is_given(rlrp):
    np.save("a.npy", CLEAN)
    rlrp("decompose a.npy -o own --tau 5.1 --mu 51 --c 25.5 --max-iter 9 --tol 0")
    rlrp("decompose a.npy -o share --tau 0.02 --mu 0.2 --c 0.1 --max-iter 9 --tol 0 --white 255")
    direct = rl.decompose(CLEAN, channel_axis=-1, tau=5.1, mu=51, c=25.5, max_iter=9, tol=0).cartoon
    for folder in ("own", "share"):
        np.testing.assert_allclose(np.load(f"{folder}/a.cartoon.npy"), direct, atol=0.01)
    assert json.loads(Path("share/a.report.json").read_text())["white"] == 255


def test_compare_takes_the_arrays_that_decompose_takes():
    def scores(image):
        cells = rl.compare("median", {"a": image}, pictures=0).cells
        return [number for cell in cells for number in (cell.snr, cell.psnr, cell.ssim)]

    expected = scores(torch.from_numpy(CLEAN / 255).permute(2, 0, 1))
    for form in (np.uint8(CLEAN), Image.fromarray(np.uint8(CLEAN))):
        assert scores(form) == pytest.approx(expected, abs=1e-4)
    with pytest.warns(UserWarning, match="0 to 255 is supposed"):
        assert scores(CLEAN) == pytest.approx(expected, abs=1e-4)


def test_compare_scores_every_page_and_only_known_pixels(rlrp):
    stack = np.float32(np.arange(1, 6)[:, None, None] / 8 * np.ones((16, 16)))
    stack[:, :4] = np.nan
    for name in ("clean/a_image.tif", "flat/a_cartoon.tif"):
        Path(name).parent.mkdir()
        tifffile.imwrite(name, stack)

    def wrong_in_the_voids(observed):
        observed[..., :4, :] = 9
        return observed + 0.1, 0 * observed

    with pytest.warns(UserWarning, match="no names agree"):
        results = rl.compare({"m": wrong_in_the_voids}, "clean", "none", cartoons="flat")
    cells = results.select(method="m")
    assert [cell.image for cell in cells] == [f"a_image.tif, page {n}" for n in range(1, 6)]
    assert [cell.snr for cell in cells] == pytest.approx(20 * np.log10(stack[:, 9, 9] / 0.1))
    assert min(cell.cartoon_psnr for cell in cells) > 100


@pytest.mark.parametrize("noise", ["gaussian:0.02", "gaussian:0.02,vary=2", "random:0.02"])
def test_clipping_spares_what_the_image_itself_reaches(noise):
    signed = torch.linspace(-1, 2, 32).expand(32, 32)
    results = rl.compare("median", {"a": signed}, noise, pictures=0)
    assert results.mean("psnr", method="input")[0] > 20  # Clipped to [0, 1], it would have 6 dB.


def test_the_random_recipe_trains_and_compares(rlrp):
    rlrp(f"{TRAIN} -o run --data.scenes 1 --data.crop 32 --data.degradations random")
    assert Path("run/model.safetensors").exists()
    results = rl.compare(lambda b: b, "camera", "random", size=48, seeds=6, pictures=0)
    assert len({cell.snr for cell in results.select(degradation="random", status="ok")}) > 4
