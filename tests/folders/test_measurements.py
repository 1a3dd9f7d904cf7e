"""Rasters, stacks and scans go through a folder run whole. GDAL, through rasterio, is the judge."""

import json
import tracemalloc
import warnings
import weakref
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.files.picture import Picture
from rlrp_torch.folders.solver import FolderSolver

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

PARTS = ("cartoon", "texture", "restored")
GRID = {"crs": "EPSG:32633", "transform": Affine(30, 0, 5e5, 0, -30, 4e6)}
ROWS, COLUMNS = np.mgrid[:32, :40]
HEIGHTS = 1200 + 3.0 * ROWS + 40 * (COLUMNS > 22)
VOID = (abs(ROWS - 12) < 4) & (abs(COLUMNS - 10) < 5)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def unchanged(monkeypatch):
    """A method whose cartoon is its input, so that every sample must come back in its place."""

    def split(self, observed, operator, **options):
        return rl.Decomposition.of(observed, torch.zeros_like(observed))

    monkeypatch.setattr(rl.Automatic, "split", split)


def run(line, status=0):
    assert main(f"decompose -q -o out --overwrite {line}".split()) == status


def write_raster(path, bands, **options):
    count, height, width = (bands := bands.reshape(-1, *bands.shape[-2:])).shape
    size = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(path, "w", **{"driver": "GTiff"} | GRID | size | options) as raster:
        raster.write(bands)


def physical(path):
    """What QGIS shows: scaled, offset, and masked."""
    with rasterio.open(path) as raster:
        scales, offsets = (np.reshape(each, (-1, 1, 1)) for each in (raster.scales, raster.offsets))
        return raster.read(masked=True).astype(float) * scales + offsets


def terrain(dtype="float32", nodata=-9999):
    noisy = HEIGHTS + 4 * np.random.default_rng(0).standard_normal(HEIGHTS.shape)
    write_raster("a.tif", np.where(VOID, nodata, noisy).astype(dtype), nodata=nodata)
    return noisy


@pytest.mark.parametrize(
    ("dtype", "nodata", "flags"),
    [
        ("float32", -9999, ""),
        ("float32", float(np.finfo("f4").min), "--figure"),
        ("float32", float(np.finfo("f4").min), "--model pretrained"),
        ("float32", np.nan, "--tile 32"),
        ("float64", np.finfo("f8").min, ""),
        ("int16", -32768, ""),
        ("int32", 2**31 - 1, ""),
        ("uint32", 0, ""),
        ("uint16", 65535, ""),
        ("uint16", 0, "--float"),
    ],
)
def test_terrain_keeps_its_heights_its_voids_and_its_place(dtype, nodata, flags):
    noisy = terrain(dtype, nodata)
    run(f"a.tif {flags}")
    cartoon, texture, restored = (physical(f"out/a.{part}.tif")[0] for part in PARTS)
    assert all(np.array_equal(part.mask, VOID) for part in (cartoon, texture, restored))
    assert np.square(restored - HEIGHTS).mean() < np.square(noisy - HEIGHTS).mean() / 2
    assert abs(cartoon + texture - restored).max() <= 1
    with rasterio.open("out/a.texture.tif") as raster:
        assert (raster.crs, raster.transform) == tuple(GRID.values())


@pytest.mark.parametrize(("nodata", "flag"), [(-9999, "--fill"), (np.nan, "--mask nan")])
def test_voids_are_filled_on_request(nodata, flag):
    terrain(nodata=nodata)
    run(f"a.tif {flag}")
    restored = physical("out/a.restored.tif")[0]
    assert not restored.mask.any() and abs(restored - HEIGHTS)[VOID].mean() < 10


@pytest.mark.parametrize(
    ("dtype", "nodata", "level"),
    [("int16", -9999, 0), ("float32", -9999, -8000), ("float32", -3.4e38, 0), ("float64", 1e20, 0)],
)
def test_voids_of_a_usual_value_stay_voids_without_a_tag(capsys, dtype, nodata, level):
    write_raster("a.tif", np.where(VOID, nodata, HEIGHTS + level).astype(dtype))
    run("a.tif")
    assert f"{nodata:g} is taken to mark voids" in capsys.readouterr().err
    restored = physical("out/a.restored.tif")[0]
    assert np.array_equal(restored.mask, VOID) and abs(restored - HEIGHTS - level).max() < 5


@pytest.mark.filterwarnings("ignore:-9999 is taken to mark voids")
def test_untagged_voids_are_found_on_any_page():
    np.save("a.npy", np.stack([HEIGHTS, np.where(VOID, -9999, HEIGHTS)])[:, None])
    assert np.array_equal(rl.read_image("a.npy", page=1, missing=0)[0] == 0, VOID)


def test_a_usual_nodata_value_is_a_measurement_among_its_like_or_on_request(unchanged):
    write_raster("a.tif", depths := np.int16(-980 - ROWS))
    write_raster("b.tif", pit := np.int16(np.where(VOID, -999, HEIGHTS)))
    run("a.tif")
    run("b.tif --nodata=nan")
    for name, expected in (("a", depths), ("b", pit)):
        restored = physical(f"out/{name}.restored.tif")[0]
        assert not restored.mask.any() and abs(restored - expected).max() < 0.01


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("nodata", [np.nan, float(np.finfo("f4").min)])
def test_voids_that_take_no_room_in_the_file_are_still_voids(count, nodata):
    """LERC keeps NaN as a mask, and a sparse file leaves out tiles of nodata."""
    voids = np.stack([VOID | (ROWS > 15), VOID][:count])
    packing = {"compress": "lerc"} if np.isnan(nodata) else {"sparse_ok": True}
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16, "interleave": "band"}
    bands = np.where(voids, nodata, HEIGHTS).astype("float32")
    write_raster("a.tif", bands, nodata=nodata, **packing, **tiles)
    assert np.array_equal(rl.read_image("a.tif", missing=0) == 0, voids)


def test_each_series_keeps_its_shape_and_units(unchanged):
    series = [np.full((2, 16, 16), 1242, "uint16"), np.full((5, 8, 9), 0.5, "float32")]
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(series[0], volumetric=True, tile=(2, 16, 16))
        tiff.write(series[1])
    run("a.tif")
    for index, array in enumerate(series):
        made = tifffile.imread("out/a.cartoon.tif", series=index)
        np.testing.assert_allclose(made, array.astype("float32"), rtol=1e-6, strict=True)


def test_a_model_that_takes_no_mask_gets_the_voids_filled():
    terrain()
    rl.save_model(rl.UnrolledPPS(2), "net.safetensors")
    run("a.tif --model net.safetensors")
    assert abs(physical("out/a.restored.tif")[0] - HEIGHTS).max() < 30


def test_python_calls_keep_heights_voids_and_place_too():
    noisy = terrain("int16", -32768)
    with pytest.warns(UserWarning, match=f"{VOID.sum()} pixels are nodata"):
        assert rl.read_image("a.tif")[0, 0, 0] == pytest.approx(int(noisy[0, 0]) / 32767)
    image = rl.read_image("a.tif", missing=torch.nan)
    restored = rl.decompose(image, rl.Mask(image.isfinite())).restored
    rl.write_image("b.tif", restored, like="a.tif")
    rl.write_image("filled.tif", restored, like="a.tif", fill=True)
    run("a.tif")
    made, expected = physical("b.tif"), physical("out/a.restored.tif")
    assert np.array_equal(made.mask[0], VOID) and abs(made - expected).max() < 0.01
    assert not physical("filled.tif").mask.any()
    assert json.loads(Path("out/a.report.json").read_text())["white"] == 32767


def test_voids_are_nan_in_an_array_and_transparent_in_a_png(capsys):
    terrain("uint16", 0)
    run("a.tif --format npy")
    assert np.array_equal(np.isnan(np.load("out/a.cartoon.npy")), VOID)
    run("a.tif --format png")
    with Image.open("out/a.cartoon.png") as image:
        assert np.array_equal(np.asarray(image)[..., -1] == 0, VOID)
    assert "only TIFF holds its georeference" in capsys.readouterr().err


def test_a_masked_array_is_written_with_its_mask():
    rl.write_image("a.tif", np.ma.array(HEIGHTS, mask=VOID))
    assert np.array_equal(physical("a.tif").mask[0], VOID)


@pytest.mark.parametrize("flags", ["", "--fill"])
def test_a_band_or_a_file_without_data_stays_so(flags):
    bands = np.stack([HEIGHTS, np.full_like(HEIGHTS, -1)]).astype("float32")
    write_raster("a.tif", bands, nodata=-1)
    write_raster("b.tif", bands[1], nodata=-1)
    run(f"a.tif b.tif {flags}")
    assert physical("out/a.cartoon.tif").mask.mean((1, 2)).tolist() == [0, 1]
    assert physical("out/b.cartoon.tif").mask.all()


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_a_result_that_equals_nodata_is_no_void(dtype):
    write_raster("a.tif", np.where(VOID, 0, 9).astype(dtype), nodata=0)
    rl.write_image("b.tif", torch.zeros(VOID.shape), like="a.tif")
    assert np.array_equal(physical("b.tif").mask[0], VOID)


def test_a_mask_band_is_hidden_and_carried():
    write_raster("a.tif", np.where(VOID, 255, [[[90]]] * 3).astype("uint8"))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open("a.tif", "r+") as raster:
        raster.write_mask(~VOID)
    run("a.tif")
    restored = physical("out/a.restored.tif")
    assert np.array_equal(restored.mask[0], VOID) and (restored == 90).all()


@pytest.mark.parametrize("flags", ["", "--model pretrained"])
def test_what_lies_under_alpha_0_has_no_effect(flags):
    for name, beneath in (("a", 0), ("b", 255)):
        grey = np.where(VOID, beneath, HEIGHTS - 1150)
        Image.fromarray(np.dstack([grey, 255 * ~VOID]).astype("uint8")).save(f"{name}.png")
    run(f"a.png b.png {flags}")
    a, b = (np.asarray(Image.open(f"out/{name}.restored.png")) for name in "ab")
    assert np.array_equal(a, b) and np.array_equal(a[..., 1] == 0, VOID)


def test_only_the_bad_file_of_a_batch_fails(capsys):
    for name in "abc":
        np.save(f"{name}.npy", np.where(VOID & (name == "b"), -3.4e38, HEIGHTS).astype("float32"))
    rl.save_model(rl.PPS(1, 10, loss="squared"), "solver.safetensors")
    run("a.npy b.npy c.npy --model solver.safetensors --nodata=nan", status=1)
    assert sorted(path.name[0] for path in Path("out").glob("*.cartoon.npy")) == ["a", "c"]
    assert "b.npy" in (error := capsys.readouterr().err) and "-3.4e+38" in error


def test_files_with_and_without_voids_get_the_results_that_they_get_alone():
    write_raster("b.tif", terrain().astype("float32"), nodata=-9999)
    run("a.tif b.tif")
    expected = rl.decompose(rl.read_image("b.tif")).cartoon
    torch.testing.assert_close(rl.read_image("out/b.cartoon.tif"), expected)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp", "a.tif"])
@pytest.mark.parametrize("form", ["png", "tif"])
def test_a_scan_keeps_its_resolution(unchanged, name, form):
    Image.new("L", (9, 8)).save(name, dpi=(600, 300))
    run(f"{name} --format {form}")
    with Image.open(f"out/a.texture.{form}") as image:
        assert image.info["dpi"] == pytest.approx((600, 300), abs=0.02)


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_the_resolution_turns_with_the_page(unchanged, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("L", (9, 8)).save(name, dpi=(200, 100), exif=exif)
    run(f"{name} --format tif")
    with Image.open("out/a.cartoon.tif") as image:
        assert (image.size, image.info["dpi"]) == ((8, 9), (100, 200))


def test_bands_keep_their_names_and_units_but_not_their_statistics(unchanged):
    bands = np.stack([HEIGHTS, 2 * HEIGHTS, 3 * HEIGHTS, HEIGHTS[::-1]]).astype("uint16")
    write_raster("a.tif", bands, photometric="rgb")
    with rasterio.open("a.tif", "r+") as raster:
        raster.descriptions, raster.units = ("red", "grün", "blue", "NIR"), ["W/m²"] * 4
        raster.scales, raster.offsets = [1e-4, 1, 2, 3], [-0.1, 0, 5, 0]
        raster.update_tags(1, STATISTICS_MEAN=7, WAVELENGTH=665)
    for flags in ("", "--float"):
        run(f"a.tif {flags}")
        np.testing.assert_allclose(physical("out/a.cartoon.tif"), physical("a.tif"), rtol=1e-5)
        np.testing.assert_allclose(physical("out/a.texture.tif"), 0, atol=1e-9)
        with rasterio.open("a.tif") as given, rasterio.open("out/a.cartoon.tif") as made:
            assert (made.descriptions, made.units) == (given.descriptions, given.units)
            assert made.tags(1) == {"WAVELENGTH": "665"}


def test_each_band_is_decomposed_as_in_python():
    bands = np.random.default_rng(0).random((5, 12, 14), "float32")
    write_raster("a.tif", bands)
    run("a.tif")
    np.testing.assert_allclose(
        physical("out/a.texture.tif"), rl.decompose(bands).texture, atol=1e-5
    )


def test_many_bands_make_the_tiles_smaller(unchanged, monkeypatch):
    monkeypatch.setattr("rlrp_torch.folders.solver._LARGEST_WHOLE", 200**2)
    np.save("a.npy", np.zeros((1, 3, 200, 200), "uint8"))
    np.save("b.npy", np.zeros((200, 200, 12), "uint8"))
    run("a.npy b.npy")
    reports = (json.loads(Path(f"out/{name}.report.json").read_text()) for name in "ab")
    assert [report["pages"][0]["tile"] for report in reports] == [None, 512]


def test_a_fourth_band_that_gdal_marked_as_alpha_is_data_unless_it_is_mostly_opaque():
    bands = np.stack([np.where(VOID, 0, HEIGHTS - 1150)] * 4).astype("uint8")
    write_raster("a.tif", bands)
    assert np.array_equal(rl.read_image("a.tif", missing=1).mul(255).round(), bands)
    bands[3] = np.where(ROWS < 28, 255, bands[3])
    write_raster("a.tif", bands)
    assert len(rl.read_image("a.tif")) == 3


def test_another_tiffs_alpha_that_looks_like_data_is_pointed_out(unchanged, capsys):
    tifffile.imwrite("a.tif", np.dstack([HEIGHTS - 1150] * 4).astype("uint8"))
    run("a.tif")
    assert "marks one band as alpha" in capsys.readouterr().err


def test_a_world_file_is_pointed_out(unchanged, capsys):
    Image.new("L", (9, 8)).save("a.png")
    Path("a.pgw").write_text("30\n0\n0\n-30\n0\n0\n")
    run("a.png")
    assert "a.pgw" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{}, {"imagej": True, "byteorder": ">"}])
def test_every_page_behind_a_single_header_is_read(unchanged, options):
    stack = np.random.default_rng(0).integers(256, size=(5, 8, 9), dtype="uint8")
    tifffile.imwrite("a.tif", stack, truncate=True, **options)
    run("a.tif")
    assert np.array_equal(tifffile.imread("out/a.cartoon.tif"), stack)
    with pytest.raises(ValueError, match="5 pages"):
        rl.read_image("a.tif")
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        rl.read_image("a.tif", page=0)


@pytest.mark.parametrize(
    ("shape", "axes", "page"),
    [
        ((20, 24, 5), None, [5, 20, 24]),
        ((8, 9, 6), "YXC", [6, 8, 9]),
        ((2, 8, 9, 6), "TYXC", [6, 8, 9]),
        ((9, 8), "XY", [1, 9, 8]),
        ((4, 8, 9), "ZYX", [4, 8, 9]),
    ],
)
def test_the_planes_of_y_and_x_are_what_is_decomposed(unchanged, shape, axes, page):
    array = np.random.default_rng(0).random(shape, "float32")
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        tifffile.imwrite("a.tif", array, metadata={"axes": axes} if axes else {})
    run("a.tif")
    assert json.loads(Path("out/a.report.json").read_text())["pages"][0]["shape"] == page
    assert np.array_equal(tifffile.imread("out/a.cartoon.tif"), array)


def test_an_axis_between_y_and_x_is_refused():
    tifffile.imwrite("a.tif", np.zeros((8, 2, 9)), metadata={"axes": "YTX"})
    with pytest.raises(ValueError, match="its axes are YTX; save it with Y and X last"):
        rl.read_image("a.tif", page=0)


def test_a_lookup_table_is_carried_and_not_applied(unchanged):
    stack = np.random.default_rng(0).integers(256, size=(2, 8, 9), dtype="uint8")
    green = np.outer([0, 256, 0], range(256))
    extras = {"axes": "ZYX", "min": 3, "max": 99, "Labels": ["one", "twö"], "Info": "objective"}
    tifffile.imwrite("a.tif", stack, imagej=True, colormap=green, metadata=extras, byteorder=">")
    run("a.tif")
    with tifffile.TiffFile("a.tif") as given, tifffile.TiffFile("out/a.cartoon.tif") as made:
        assert np.array_equal(made.asarray(), stack)
        assert np.array_equal(made.pages[0].colormap, green)
        assert made.imagej_metadata == given.imagej_metadata
    with tifffile.TiffFile("out/a.texture.tif") as texture:
        assert "max" not in texture.imagej_metadata
    assert len(rl.read_image("a.tif", page=0)) == 3


def test_one_file_of_an_ome_set_does_not_point_to_the_others(unchanged):
    links = "".join(
        f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="{z}" PlaneCount="1">'
        f'<UUID FileName="{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in (0, 1)
        for z in (0, 1, 2)
    )
    stacks = np.random.default_rng(0).integers(999, size=(2, 3, 8, 9), dtype="uint16")
    for c, stack in enumerate(stacks):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{c}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" '
            'SizeX="9" SizeY="8" SizeZ="3" SizeC="2" SizeT="1" PhysicalSizeX="0.1">'
            f'<Channel Name="DAPI"/><Channel Name="GFP"/>{links}'
            '<Plane TheC="0" TheZ="0" TheT="0"/><Plane TheC="1" TheZ="2" TheT="0" DeltaT="4"/>'
            "</Pixels></Image></OME>"
        )
        options = {"description": xml, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(f"{c}.ome.tif", stack, **options)
    assert tifffile.imread("1.ome.tif").shape == (2, 3, 8, 9)
    run("1.ome.tif -o .")
    with tifffile.TiffFile("1.ome.cartoon.tif") as made:
        assert made.series[0].axes == "ZYX" and np.array_equal(made.asarray(), stacks[1])
        pixels = ElementTree.fromstring(made.ome_metadata)[0][0]
    assert (pixels.get("PhysicalSizeX"), pixels[0].get("Name")) == ("0.1", "GFP")
    (plane,) = pixels.findall("{*}Plane")
    assert plane.attrib == {"TheC": "0", "TheZ": "2", "TheT": "0", "DeltaT": "4"}


def test_one_page_written_like_a_stack_keeps_the_calibration():
    stack = np.zeros((2, 3, 8, 9), "uint16")
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(4, 4), metadata={"unit": "um"})
    rl.write_image("b.tif", rl.read_image("a.tif", page=0), like="a.tif")
    with tifffile.TiffFile("b.tif") as made:
        assert (made.series[0].shape, made.imagej_metadata["unit"]) == ((8, 9), "um")
        assert made.pages[0].resolution == (4, 4)


def test_a_stack_holds_few_pages_as_floats_however_long_it_is(unchanged, monkeypatch):
    """Tensors are counted through their pages and results, and other memory by tracemalloc."""
    monkeypatch.setattr("rlrp_torch.folders.solver._CPU_BATCH", 2**15)
    monkeypatch.setattr("rlrp_torch.folders.outputs._MEMORY_BYTES", 1)
    alive, most = weakref.WeakValueDictionary(), []
    from_samples, solve = Picture.from_samples, FolderSolver.solve

    def watched(tensor):
        alive[id(tensor)] = tensor
        most.append(len(alive))

    def reading(*arguments, **options):
        watched((page := from_samples(*arguments, **options)).pixels)
        return page

    def solving(*arguments):
        for page in (solved := solve(*arguments)):
            watched(page.images["cartoon"])
        return solved

    monkeypatch.setattr(Picture, "from_samples", reading)
    monkeypatch.setattr(FolderSolver, "solve", solving)
    stack = np.random.default_rng(0).integers(999, size=(50, 128, 128), dtype="uint16")
    tifffile.imwrite("a.tif", stack)
    tifffile.imwrite("warm.tif", stack[:2])
    run("warm.tif")
    tracemalloc.start()
    run("a.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Each of up to four threads holds a run of two pages, and its results.
    assert max(most) < len(stack) / 2 and peak < 2 * stack.nbytes
    assert np.array_equal(tifffile.imread("out/a.restored.tif"), stack)


def test_a_report_of_the_first_release_resumes_unless_its_units_were_wrong(unchanged, capsys):
    for name, dtype in (("a", "uint16"), ("b", "int16")):
        write_raster(f"{name}.tif", HEIGHTS.astype(dtype))
        run(f"{name}.tif")
        report = json.loads((path := Path(f"out/{name}.report.json")).read_text())
        path.write_text(json.dumps({key: report[key] for key in report.keys() - {"white"}}))
    statuses = [outcome.status for outcome in rl.decompose_files(".", "out")]
    assert statuses == ["finished earlier"] * 2
    for name in "ab":
        Path(f"out/{name}.texture.tif").unlink()
    a, b = rl.decompose_files(".", "out")
    assert a.status == "decomposed" and "own units" in b.error


def test_degrading_keeps_voids_out_of_the_blur():
    terrain("int16", -32768)
    flags = "--noise none --blur mean:3 --boundary free"
    assert main(f"degrade a.tif -o out {flags}".split()) == 0
    blurred = physical("out/a.tif")[0]
    assert np.array_equal(blurred.mask, VOID) and abs(blurred - HEIGHTS).max() < 25


def random_samples(data, shape, dtypes):
    dtype = np.dtype(data.draw(st.sampled_from(dtypes)))
    generator = np.random.default_rng(data.draw(st.integers(0, 99)))
    if dtype.kind == "f":
        return (1e3 * generator.standard_normal(shape, "float32")).astype(dtype)
    limits = np.iinfo(dtype)
    return generator.integers(max(limits.min, -(10**6)), min(limits.max, 10**6), shape, dtype)


@settings(max_examples=60)
@given(data=st.data(), kind=st.sampled_from(["imagej", "ome", "shaped", "npy"]))
def test_random_stacks_come_back_with_their_axes_and_calibration(unchanged, data, kind):
    axes = "".join(data.draw(st.lists(st.sampled_from("TZC"), unique=True, max_size=3)))
    axes = "".join(sorted(axes, key="TZC".index)) if kind == "imagej" else axes
    rgb = data.draw(st.booleans())
    shape = (*(data.draw(st.integers(1, 4)) for _ in axes), 9, 9, *[3] * rgb)
    dtypes = ["uint8", "uint16", "int16", "float32"]
    dtypes = (
        dtypes[: 1 if rgb else 4] if kind == "imagej" else [*dtypes, "int8", "int32", "float64"]
    )
    stack = random_samples(data, shape, dtypes)
    if kind == "npy":
        np.save("a.npy", stack)
        run("a.npy")
        made = np.load("out/a.restored.npy")
        assert made.shape == stack.shape
        return np.testing.assert_allclose(made, stack, rtol=1e-6)
    size = data.draw(st.floats(0.01, 100))
    calibration = {
        "imagej": {"unit": "um", "spacing": size, "finterval": 2.5},
        "ome": {"PhysicalSizeX": size, "PhysicalSizeXUnit": "µm", "TimeIncrement": 2.5},
        "shaped": {"spacing": size},
    }[kind]
    tifffile.imwrite(
        "a.tif",
        stack,
        photometric="rgb" if rgb else "minisblack",
        byteorder=data.draw(st.sampled_from("<>")),
        compression=data.draw(st.sampled_from([None, "lzw"])),
        resolution=(1 / size, 2 / size),
        extratags=[(274, "H", 1, data.draw(st.integers(1, 8)), False)],
        metadata={"axes": axes + "YX" + "S" * rgb, **calibration},
        **{kind: True},
    )
    run("a.tif")
    with tifffile.TiffFile("a.tif") as given, tifffile.TiffFile("out/a.restored.tif") as made:
        (before,), (after,) = given.series, made.series
        assert (after.kind, after.axes, after.shape) == (kind, before.axes, before.shape)
        np.testing.assert_allclose(after.asarray(), before.asarray(), rtol=1e-6)
        assert after.dtype == (stack.dtype if stack.dtype.kind == "u" else "float32")
        assert made.pages[0].resolution == pytest.approx(given.pages[0].resolution)
        assert made.imagej_metadata == given.imagej_metadata
        assert made.shaped_metadata == given.shaped_metadata
        if kind == "ome":
            pixels = ElementTree.fromstring(made.ome_metadata)[0].find("{*}Pixels").attrib
            assert {key: pixels[key] for key in calibration} == {
                key: str(value) for key, value in calibration.items()
            }
            assert pixels["Type"] == after.dtype.name.replace("float32", "float")
    return None


@settings(max_examples=40)
@given(data=st.data(), count=st.integers(1, 7), alpha=st.booleans())
def test_random_rasters_come_back_as_gdal_read_them(unchanged, data, count, alpha):
    dtypes = ["uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"]
    bands = random_samples(data, (count, 18, 21), dtypes)
    nodata = data.draw(st.sampled_from([None, 0, 127]))
    alpha = alpha and count > 1 and nodata is None and bands.dtype.name in ("uint8", "uint16")
    if nodata is not None:
        bands[data.draw(st.integers(0, count - 1)), 3:9, 4:7] = nodata
    options = {
        "crs": data.draw(st.sampled_from(["EPSG:4326", "EPSG:2056", "+proj=laea +lat_0=51.5"])),
        "transform": Affine(2, data.draw(st.sampled_from([0, 0.5])), 7, 0, -3, 11),
        "interleave": data.draw(st.sampled_from(["band", "pixel"])),
        "endianness": data.draw(st.sampled_from(["little", "big"])),
        "compress": data.draw(st.sampled_from(["none", "zstd"])),
        "tiled": data.draw(st.booleans()),
        "photometric": "rgb" if count >= 3 and data.draw(st.booleans()) else "minisblack",
        "alpha": "yes" if alpha else "unspecified",
    }
    if alpha:  # Mostly opaque, as true alpha is.
        bands = bands.clip(1)
        bands[:, 6:] = np.iinfo(bands.dtype).max
    write_raster("a.tif", bands, nodata=nodata, **options)
    run("a.tif")
    with rasterio.open("a.tif") as given, rasterio.open("out/a.cartoon.tif") as made:
        for name in ("crs", "transform", "count", "nodata", "colorinterp", "interleaving"):
            assert getattr(made, name) == getattr(given, name), name
        assert (ColorInterp.alpha in made.colorinterp) <= alpha
        assert np.array_equal(made.read_masks(), given.read_masks())
        np.testing.assert_allclose(made.read(), given.read(), rtol=1e-6)
