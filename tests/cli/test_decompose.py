import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms

import rlrp_torch as rl
from rlrp_torch.auto.automatic import Automatic
from rlrp_torch.files.images import read_image, write_image

PARTS = ("cartoon", "texture", "restored")


def report(name):
    return json.loads(Path(f"out/{name}.report.json").read_text())


def assert_saved(name, parts):
    for part in PARTS:
        saved = read_image(f"out/{name}.{part}.npy")
        torch.testing.assert_close(saved, getattr(parts, part), atol=1e-4, rtol=0)


def test_outputs_and_report_are_those_of_the_python_call(rlrp, photos):
    photos("mur é.png")
    rlrp("decompose 'mur é.png' -o out --figure --gap")
    parts = rl.decompose(read_image("mur é.png"))
    made = report("mur é")
    assert {*made["outputs"].values(), "mur é.report.json"} == {
        p.name for p in Path("out").iterdir()
    }
    for part, offset in zip(PARTS, (0, made["texture_offset"], 0), strict=True):
        expected = (getattr(parts, part) + offset).clamp(0, 1)
        assert (read_image(f"out/mur é.{part}.png") - expected).abs().max() < 0.51 / 255
    (page,) = made["pages"]
    assert page["weights"] == pytest.approx({k: float(v) for k, v in vars(parts.weights).items()})
    assert (page["iterations"], page["converged"]) == (int(parts.iterations), True)
    assert page["gap"] == pytest.approx(float(parts.gap), rel=1e-3)
    assert read_image("out/mur é.figure.png").shape[2] > 4 * 256


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--tau 2e-2 --mu inf --c .1 --tol 0", {"tau": 0.02, "mu": np.inf, "c": 0.1, "tol": 0}),
        (
            "--loss tukey --prior patches --clipped",
            {"loss": "tukey", "prior": "patches", "clipped": True},
        ),
        (
            "--texture 2 --noise .05 --colour coupled",
            {"texture": 2, "noise": 0.05, "colour": "coupled"},
        ),
        ("--boundary periodic --colour separate", {"boundary": "periodic", "colour": "separate"}),
    ],
)
@pytest.mark.filterwarnings("ignore::rlrp_torch.ConvergenceWarning")
def test_flags_reach_the_solver(rlrp, flags, options):
    write_image("a.png", torch.rand(3, 20, 24))
    rlrp(f"decompose a.png -o out --format npy --max-iter 6 {flags}")
    assert_saved("a", rl.decompose(read_image("a.png"), max_iter=6, **options))


def test_a_mask_and_a_typed_blur_make_the_operator(rlrp, photos):
    photos("a.png")
    known = torch.rand(24, 32) < 0.7
    write_image("holes.png", ~known)
    rlrp("decompose . -o out --format npy --mask holes.png --invert-mask --blur '1 3; 0 4'")
    operator = rl.Compose(rl.Blur(torch.tensor([[1, 3], [0, 4]]) / 8), rl.Mask(known))
    assert_saved("a", rl.decompose(read_image("a.png"), operator))
    assert not list(Path("out").glob("holes*"))


def test_floats_stay_floats_and_nan_can_be_the_mask(rlrp, photos):
    photos("a.png")
    image = 1000 * read_image("a.png") - 300
    image[0, 5, 5:8] = torch.nan
    np.save("a.npy", image.numpy())
    assert "a.npy: 3 values are NaN" in rlrp("decompose a.npy -o out", status=1).err
    rlrp("decompose a.npy -o out --mask nan")
    expected = rl.decompose(image, rl.Mask(image.isfinite()))
    np.testing.assert_allclose(np.load("out/a.texture.npy"), expected.texture, atol=0.1)
    assert np.load("out/a.restored.npy").min() < -1


def test_pages_depth_alpha_and_profile_are_carried(rlrp):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    pages = [np.full((9, width, 4), 999 * width, np.uint16) for width in (8, 11, 8)]
    with tifffile.TiffWriter("a.tif") as tiff:
        for page in pages:
            page[..., 3] = np.arange(page.shape[1])
            tiff.write(page, extrasamples=["unassalpha"], iccprofile=profile)
    rlrp("decompose a.tif -o out --figure")
    with tifffile.TiffFile("out/a.restored.tif") as tiff:
        for page, saved in zip(pages, tiff.pages, strict=True):
            assert np.array_equal(saved.asarray(), page)
            assert saved.iccprofile == profile


def test_equal_sizes_share_a_batch_and_get_their_own_results(rlrp, photos, monkeypatch):
    photos("in/a.png", "in/c.png", "in/d.png")
    photos("in/b.png", size=(20, 20))
    batches, split = [], Automatic.split

    def counting(self, observed, *args, **options):
        batches.append(len(observed))
        return split(self, observed, *args, **options)

    monkeypatch.setattr(Automatic, "split", counting)
    rlrp("decompose in -o out --format npy")
    assert sorted(batches) == [1, 3]
    for name in "abcd":
        assert_saved(name, rl.decompose(read_image(f"in/{name}.png")))


def test_large_images_are_tiled_unless_told_otherwise(rlrp, photos, monkeypatch):
    monkeypatch.setattr("rlrp_torch.folders.solver._LARGEST_WHOLE", 1000)
    monkeypatch.setattr("rlrp_torch.folders.solver._TILE", 32)
    photos("a.png", size=(24, 48))
    for flag, tile in (("", 32), ("--tile 40", 40), ("--tile 0", None)):
        rlrp(f"decompose a.png -o out --overwrite {flag}")
        assert report("a")["pages"][0]["tile"] == tile


def test_a_saved_model_and_the_shipped_one_run(rlrp, photos):
    photos("a.png")
    network = rl.UnrolledPPS(layers=2)
    rl.save_model(network, "net.safetensors")
    shipped = {"pretrained": rl.pretrained()}
    for name, method in {"net.safetensors": network, **shipped}.items():
        rlrp(f"decompose a.png -o out --format npy --overwrite --model {name}")
        with torch.no_grad():
            assert_saved("a", method(read_image("a.png")))


def test_pattern_uses_the_shipped_network_and_is_in_the_report(rlrp, photos):
    photos("a.png")
    rlrp("decompose a.png -o out --format npy --pattern")
    assert_saved("a", rl.pretrained()(read_image("a.png"), pattern=True))
    assert report("a")["settings"]["pattern"] is True
    rl.save_model(rl.UnrolledPPS(layers=2), "net.safetensors")
    refused = rlrp("decompose a.png -o other --pattern --model net.safetensors", status=1)
    assert "cannot be told the pattern" in refused.err


def test_bad_files_are_named_and_the_others_go_on(rlrp, photos):
    photos("in/good.png", "in/cut.png")
    photos("in/large.png", size=(40, 40))
    Path("in/cut.png").write_bytes(Path("in/cut.png").read_bytes()[:200])
    Path("in/empty.jpg").touch()
    Path("in/notes.txt").write_text("notes")
    lines = rlrp("decompose in -o out --max-pixels 1e3 -q", status=1).err.splitlines()
    causes = ("notes.txt", "cut.png: cannot read", "empty.jpg: the file is empty", "limit of 1,000")
    assert len(lines) == len(causes)  # Small files go side by side, and so fail in any order.
    assert all(sum(cause in line for line in lines) == 1 for cause in causes)
    assert {path.name.split(".")[0] for path in Path("out").iterdir()} == {"good"}


def test_inputs_of_one_name_get_outputs_of_their_own(rlrp, photos):
    photos("x/a.png", "x/a.jpg", "x/b.png", "y/b.png", "y/deep/c.png")
    rlrp("decompose x y -r -o out --max-iter 1")
    made = {str(path.relative_to("out")) for path in Path("out").rglob("*.cartoon.png")}
    assert made == {f"{name}.cartoon.png" for name in ("a.png", "a.jpg", "x/b", "y/b", "deep/c")}


@pytest.mark.parametrize("output", ["in", "in/out"])
def test_outputs_among_the_inputs_are_not_decomposed_in_turn(rlrp, photos, output):
    photos("in/a.png")
    rlrp(f"decompose in -r -o {output}")
    assert rlrp(f"decompose in -r -o {output}").out.startswith("1 finished earlier;")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("missing.png", "missing.png: no such file"),
        ("--tau -1", "tau"),
        ("--tile 3", "tile must be a whole number, at least"),
        ("--noise nan", "--noise"),
        ("--mask small.png", "a.png: 32 × 24 pixels, but its mask has 5 × 4"),
        ("--mask small.png --invert-mask", "hides every pixel"),
        ("--blur mean:40", "larger than the image"),
        ("--blur kernel.txt", "no such file"),
        ("--model pretrained --tau 1", "--tau belongs to the classical solver"),
        ("--pattern --edges", "--edges belongs to the classical solver, and cannot go with --pat"),
        ("--model a.png", "a.png"),
        ("--device abacus", "device abacus"),
        ("--float --format png", "PNG cannot hold floats"),
        ("-o a.png", "-o names a folder"),
    ],
)
def test_a_bad_flag_is_one_line(rlrp, photos, flags, cause):
    photos("a.png")
    Image.new("1", (5, 4), 1).save("small.png")
    (line,) = rlrp(f"decompose a.png -q -o out {flags}", status=1).err.splitlines()
    assert cause in line
    assert not list(Path().glob("out/*"))


def test_an_unconverged_file_gets_one_warning_in_every_run(rlrp, photos):
    photos("a.png")
    for status in ("decomposed", "finished earlier"):
        printed = rlrp("decompose a.png -o out --max-iter 2")
        (line,) = printed.err.splitlines()
        assert "a.png: not converged" in line and status in printed.out


def test_running_out_of_memory_suggests_tiles(rlrp, photos, monkeypatch):
    photos("a.png")
    monkeypatch.setattr(Automatic, "split", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    (line,) = rlrp("decompose a.png -q -o out", status=1).err.splitlines()
    assert "a.png: out of memory; try a smaller --tile" in line


def test_a_model_that_fails_on_one_image_goes_on_with_the_others(rlrp):
    grey_only = rl.UnrolledPPS(2, predictor=torch.nn.Conv2d(1, 3, 1))
    rl.save_model(grey_only, "grey.safetensors")
    rl.write_image("a.png", torch.rand(3, 12, 12))
    rl.write_image("b.png", torch.rand(1, 12, 12))
    assert "a.png" in rlrp("decompose a.png b.png -o out --model grey.safetensors", status=1).err
    assert Path("out/b.cartoon.png").exists()
    assert "give pretrained" in rlrp("decompose b.png -o other --model pretraind", status=1).err


def test_a_free_boundary_reaches_the_blur(rlrp, photos):
    photos("a.png")
    rlrp("decompose a.png -o out --format npy --blur mean:5 --boundary free")
    blur = rl.Blur(rl.blur_kernel("mean:5"), boundary="free")
    assert_saved("a", rl.decompose(read_image("a.png"), blur))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--blur corners.npy", "corners.npy has its weight in the corners"),
        ("--blur raised.npy", "raised.npy stands on a pedestal"),
        ("--mask holes.npy", "96.9% of the picture, and seems to mark its holes; pass --invert"),
    ],
)
def test_kernels_and_masks_that_people_get_wrong_are_refused(rlrp, photos, flags, cause):
    photos("in/a.png")
    spot = np.pad(rl.blur_kernel("gaussian:1"), 4)
    np.save("corners.npy", np.fft.ifftshift(spot))
    np.save("raised.npy", spot + 0.01)
    np.save("holes.npy", np.eye(24, 32))
    (line,) = rlrp(f"decompose in -q -o out --tol 0 --max-iter 1 {flags}", 1).err.splitlines()
    assert cause in line and not Path("out/a.cartoon.png").exists()


def test_the_figure_of_counts_on_a_large_offset_is_stretched(rlrp):
    counts = np.broadcast_to(30000 + 200 * (np.arange(32) > 15), (32, 32)).astype(np.uint16)
    counts = np.where(np.eye(32), 0, counts)
    tifffile.imwrite("a.tif", counts, extratags=[(42113, "s", 0, "0", False)])
    rlrp("decompose a.tif -o out --figure")
    row = read_image("out/a.figure.png")[0, 160, 10:266]
    assert row[40] < 0.1 and row[220] > 0.9
